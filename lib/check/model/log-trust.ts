// Which logs' checksums hold. It is learnt as the passes ask, and kept when they have to start again.
import type { Log, LogReader } from '../../log/log-reader.js';
import type { FailedLog } from '../../format/doubts.js';

type Verifier = { isIntact(log: Log): boolean };

export class LogTrust {
  /** The failed logs that files are answerable for: a scrub met them, or a repair would move blocks out of them. */
  readonly blamed = new Map<number, Log>();
  /** Goes up with any news that the passes should have had from their start. */
  revision = 0;
  private readonly verdicts = new Map<number, boolean>();
  private readonly sums = new Map<number, number>();

  constructor(private readonly reader: LogReader) {}

  /** Reads the whole log, the first time. */
  isIntact(log: Log, verifier: Verifier = this.reader): boolean {
    if (!this.verdicts.has(log.start)) this.verdicts.set(log.start, verifier.isIntact(log));
    return this.verdicts.get(log.start)!;
  }

  /** As far as is known. */
  hasFailed(log: Log): boolean {
    return this.verdicts.get(log.start) === false;
  }

  /** How a volume remembers a failed log. */
  recordOf(log: Log): FailedLog {
    const { start, header } = log;
    if (!this.sums.has(start)) this.sums.set(start, this.reader.sumOf(log));
    return { start, dataSum: header.dataSum, foundSum: this.sums.get(start) };
  }

  /** Verifies a log that has been relied on already. */
  recheck(log: Log): void {
    if (!this.verdicts.has(log.start) && !this.isIntact(log)) this.revision++;
  }

  blameIfFailed(log: Log, verifier?: Verifier): void {
    if (this.isIntact(log, verifier) || this.blamed.has(log.start)) return;
    this.blamed.set(log.start, log);
    this.revision++;
  }
}
