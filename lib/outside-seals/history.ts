// Which seals are of this volume's past. A copy of the volume, or the volume itself once it has been put back to an older
// state, gives the same virtual numbers to other blocks. Holding those against the seals would find rot where there is none.
import { placedLogs } from '../format/own/segment-seal.js';
import type { LogReader } from '../log/log-reader.js';
import type { SealDirectory, SealName } from './directory.js';
import { matchOf } from './matching.js';

export interface SealHistory {
  /** The seals up to this sequence number are surely of the volume's past, since the last of them is still on the device. */
  provenUntil: number;
  /** When the last log of that one was written. */
  provenTime: number;
  /** The later seals, newest first, if any of them is of logs that this volume never had. */
  foreign: SealName[];
}

/** `headSequence` is that of the volume's newest super root. */
export function traceHistory(directory: SealDirectory, reader: LogReader, headSequence: number): SealHistory {
  const { geometry } = reader;
  const later: SealName[] = [];
  let [provenUntil, provenTime, hasDiverged] = [-1, -1, false];
  for (const name of directory.all().reverse()) {
    const { segment, sequence } = name;
    const first = reader.logAt(geometry.segmentStart(segment));
    const found = first && reader.summaryIsIntact(first) ? first.header.sequence : undefined;
    const seal = found === sequence ? directory.read(name) : undefined;
    const matches = seal ? placedLogs(seal).map((log) => matchOf(reader, log)) : [];
    if (sequence >= headSequence || (found ?? Infinity) < sequence || matches.includes('other')) {
      hasDiverged = true;
    } else if (matches.at(-1) === 'same') {
      provenUntil = sequence;
      provenTime = reader.logAt(placedLogs(seal!).at(-1)!.start)?.header.created ?? -1;
      break;
    }
    later.push(name);
  }
  return { provenUntil, provenTime, foreign: hasDiverged ? later : [] };
}
