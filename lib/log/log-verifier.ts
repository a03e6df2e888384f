import { LfsError } from '../base/errors.js';
import { type Log, logEnd, type LogReader } from './log-reader.js';

/** Copying gives data a fresh checksum, so whatever copies looks at the old one first. Each log is read once. */
export class LogVerifier {
  /** By segment: each log, and its verdict once it has one. */
  private readonly segments = new Map<number, { log: Log; isIntact?: boolean }[]>();

  /** `excuses` says which logs need no checksum. */
  constructor(
    private readonly reader: LogReader,
    private readonly excuses: (log: Log) => boolean = () => false,
  ) {}

  verify(address: number): void {
    const { reader, segments } = this;
    const segment = reader.geometry.segmentOf(address);
    if (!segments.has(segment))
      segments.set(
        segment,
        Array.from(reader.logsOf(segment), (log) => ({ log })),
      );
    const holder = segments.get(segment)!.find(({ log }) => address < logEnd(log));
    if (!holder || !(holder.isIntact ??= this.excuses(holder.log) || reader.isIntact(holder.log)))
      throw new LfsError(
        'corrupt',
        `the volume is damaged: block ${address} is in a log with a bad checksum`,
        '`lfs fsck --scrub` names the files that may be wrong, and `lfs extract` copies them as they are.',
      );
  }
}
