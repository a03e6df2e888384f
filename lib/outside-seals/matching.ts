// Whether a seal is of the logs that the device has now. Its segment may have been reused since. Or the volume may have
// been put back to an older state and written to afresh, which gives other logs the same places and sequence numbers.
import { orUndefined } from '../base/errors.js';
import { placedLogs, placedRuns, type SealedLog, type SegmentSeal } from '../format/own/segment-seal.js';
import type { LogReader } from '../log/log-reader.js';
import type { Metadata } from '../metadata/metadata.js';

export type PlacedLog = SealedLog & { start: number };

/** What the summary in the place of a sealed log shows. It is `unknown` if there is no intact one. */
export type Match = 'same' | 'other' | 'unknown';

export function matchOf(reader: LogReader, sealed: PlacedLog): Match {
  const log = reader.logAt(sealed.start);
  if (!log || !reader.summaryIsIntact(log)) return 'unknown';
  if (log.header.summarySum !== sealed.summarySum || log.header.blocks !== sealed.blocks) return 'other';
  // The summary's own checksum does not cover that of the log, which may be all that has rotted.
  return log.header.dataSum === sealed.dataSum || reader.sumOf(log) === sealed.dataSum ? 'same' : 'other';
}

/** Whether the device has another log where the seal has one, although with the same sequence number. */
export function isContradicted(reader: LogReader, seal: SegmentSeal): boolean {
  return placedLogs(seal).some(
    (log) => reader.logAt(log.start)?.header.sequence === seal.sequence && matchOf(reader, log) === 'other',
  );
}

/** Whether the sufile and the DAT still have the segment as it was sealed. They may be damaged, so a majority will do. */
function isInMetadata({ sufile, dat, geometry }: Metadata, seal: SegmentSeal, log: PlacedLog): boolean {
  if (sufile.usage(geometry.segmentOf(seal.start)).blocks !== seal.sums.length) return false;
  const runs = placedRuns(seal).filter(
    ({ address }) => address >= log.start && address < log.start + log.blocks,
  );
  const inPlace = runs.filter(({ pointer, address }) => {
    const entry = orUndefined(() => dat.entry(pointer));
    return entry?.block === address && entry.start <= seal.lastCno;
  });
  return runs.length === 0 || inPlace.length > runs.length / 2;
}

/** The log of a seal that starts at `start`, if that is the log which the volume has, or should have, there. */
export function currentLogOf(
  seal: SegmentSeal,
  start: number,
  reader: LogReader,
  metadata: () => Metadata | undefined,
): PlacedLog | undefined {
  const logs = placedLogs(seal);
  const index = logs.findIndex((log) => log.start === start);
  const log = logs[index];
  const match = log ? matchOf(reader, log) : 'other';
  if (match !== 'unknown') return match === 'same' ? log : undefined;

  const matches = logs.map((each) => matchOf(reader, each));
  if (matches.includes('other')) return undefined;
  // Reuse begins with the first log. A later one alone proves nothing, since it may not have been written over yet.
  if (matches[0] === 'same' && matches.includes('same', index)) return log;
  const files = metadata();
  return files && orUndefined(() => isInMetadata(files, seal, log!)) ? log : undefined;
}
