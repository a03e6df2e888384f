// Whether anything may be moved out of a log whose checksum fails. Corrupt data must not get a fresh checksum in silence.
import { corrupt, type LfsError } from '../base/errors.js';
import type { Log } from '../log/log-reader.js';
import type { VolumeState } from '../volume/state.js';

/**
 * Throws unless the blocks at `live` are right, have now been mended in memory, or belong to files that a repair has named.
 * `readFailure` is why the log could not be summed at all.
 */
export function checkFailedLog(
  { integrity, mendedBlocks }: Pick<VolumeState, 'integrity' | 'mendedBlocks'>,
  log: Log,
  live: readonly number[],
  readFailure?: LfsError,
): void {
  // Blocks that are right would still move under whatever owners a damaged summary gave them.
  const areOwnersKnown = integrity.reader.summaryIsIntact(log);
  const wrong = integrity.judge(log, () => false).restoration?.wrong;
  if (areOwnersKnown && wrong && !live.some((address) => wrong.has(address))) return;
  if (!integrity.isRecordedFailure(log))
    throw readFailure ?? corrupt(`the log at block ${log.start} has a bad checksum`);
  if (!integrity.reader.summaryIsIntact(log))
    throw corrupt(`the summary at block ${log.start} has a bad checksum`);
  // A read that failed during the move would end the whole pass, so each block is tried now.
  for (const address of live) mendedBlocks.read(address);
}
