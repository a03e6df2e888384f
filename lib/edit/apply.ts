import { LfsError, UNCHANGED } from '../base/errors.js';
import { Pacer, type TaskOptions } from '../base/pacer.js';
import { transactWithRoom } from '../clean/make-room.js';
import { sameFileAs } from '../tree/host/source.js';
import type { CommitResult, Transaction, TransactionOptions } from '../volume/write/transaction.js';
import type { Volume } from '../volume/volume.js';
import { atLine, readScript } from './script-text.js';
import { parseStep } from './script-verbs.js';

export interface ApplyOptions extends TaskOptions, Pick<TransactionOptions, 'dryRun' | 'timeNs'> {
  /** Makes the new checkpoint a snapshot of this name. */
  snapshot?: string;
}

export interface ApplyResult extends CommitResult {
  edits: number;
  warnings: string[];
}

function blame(number: number, error: unknown): unknown {
  if (!(error instanceof LfsError) || error.code === 'cancelled') return error;
  return atLine(number, error.withOutcome(error.outcome ?? UNCHANGED));
}

/** Runs a script of edits as one transaction. An error names its line, and leaves the volume as it was. */
export async function applyScript(
  volume: Volume,
  script: Uint8Array | string,
  options: ApplyOptions = {},
): Promise<ApplyResult> {
  const steps = readScript(script).map(({ number, words }) => {
    try {
      return { number, run: parseStep(words) };
    } catch (error) {
      throw blame(number, error);
    }
  });
  const pacer = new Pacer(options);
  const warnings = new Set<string>();
  const copyOptions = {
    signal: options.signal,
    onProgress: options.onProgress,
    omit: sameFileAs(volume.path),
  };
  const work = async (transaction: Transaction): Promise<void> => {
    if (options.snapshot !== undefined) transaction.createSnapshot(options.snapshot);
    for (const { number, run } of steps) {
      try {
        await run({ transaction, copyOptions, warnings });
      } catch (error) {
        throw blame(number, error);
      }
      pacer.entries++;
      if (pacer.due) await transaction.run(() => pacer.pause());
    }
  };
  const { checkpoint, changed, bytesWritten } = await transactWithRoom(volume, work, options);
  return { checkpoint, changed, bytesWritten, edits: steps.length, warnings: [...warnings].slice(0, 1) };
}
