// A disk that loses a write, or sends it to the wrong place, leaves logs that verify and yet are not the ones that belong there.
// No checksum shows that. Only the DAT does, which has none of their blocks in those places.
import { orUndefined } from '../base/errors.js';
import { DAT_INO } from '../format/inode.js';
import type { Log, LogReader } from '../log/log-reader.js';
import type { Metadata } from '../metadata/metadata.js';
import type { VolumeState } from '../volume/state.js';

/** Even a dead block keeps its place in the DAT until its segment is freed. */
function areUnknownToDat({ dat }: Metadata, reader: LogReader, logs: readonly Log[]): boolean {
  let hasVirtualBlocks = false;
  for (const log of logs) {
    for (const { pointer, address, count } of reader.blockList(log).runs((ino) => ino !== DAT_INO)) {
      hasVirtualBlocks = true;
      for (let at = 0; at < count; at++) {
        const entry = dat.entry(pointer + at);
        if (entry?.block === address + at && entry.start <= (log.header.cno || Infinity)) return false;
      }
    }
  }
  return hasVirtualBlocks;
}

/** The sequence number of the logs at the start of a segment that is in use, if they are stale. `reader` shows the segment. */
export function staleSequenceOf(state: VolumeState, reader: LogReader, segment: number): number | undefined {
  const { metadata, head } = state;
  const usage = orUndefined(() => metadata.sufile.usage(segment));
  // The DAT of this state knows nothing of what was written after it.
  const logs = reader
    .writtenLogsOf(segment, usage?.blocks ?? 0)
    .filter((log) => log.header.sequence <= head.log.header.sequence && reader.summaryIsIntact(log));
  // Verifying a block of the DAT can take reading a whole log, so that is done only to confirm a suspicion.
  const areStale = [metadata.readBy('raw'), metadata].every((files) =>
    orUndefined(() => areUnknownToDat(files, reader, logs)),
  );
  return areStale ? logs[0]!.header.sequence : undefined;
}
