// Refuses blocks that no checksum vouches for. Without a seal that takes reading the whole log, which is done once.
import { LfsError } from '../base/errors.js';
import type { Log } from './log-reader.js';
import type { Seals } from './seals/seals.js';

/** A block `isWrong` for certain if a seal says so. Otherwise something is, somewhere in its log. */
export class VerifyFailure extends LfsError {
  constructor(
    address: number,
    readonly isWrong: boolean,
  ) {
    super(
      'corrupt',
      `the volume is damaged: block ${address} is ${isWrong ? 'wrong, and cannot be mended' : 'in a log with a bad checksum'}`,
      '`lfs fsck --scrub` names the files that may be wrong, and `lfs extract --no-verify` copies them as they are.',
    );
  }
}

/** Whether a repair has named the files that a failed log may have harmed. With `sum`, only if it has not changed since. */
export type Excuses = (log: Log, sum?: number) => boolean;

export class LogVerifier {
  /** By the start of each log: whether it is intact, or excused. */
  private readonly verdicts = new Map<number, boolean>();

  constructor(
    private readonly seals: Seals,
    private readonly excuses: Excuses = () => false,
  ) {}

  /** Puts right the blocks in `data`, which were read from `address` on, or throws. */
  check(data: Buffer, address: number): void {
    const { seals } = this;
    const known = seals.restorations.size;
    let isUnsealed = false;
    seals.check(data, address, (other) => {
      isUnsealed = true;
      this.verify(other);
    });
    // Damage to a seal hides it until the log's own checksum has failed.
    if (isUnsealed && seals.restorations.size > known)
      seals.check(data, address, (other) => this.verify(other));
  }

  rescue(data: Buffer, address: number): boolean {
    return this.seals.rescue(data, address);
  }

  /** Throws unless the block is right, or can be mended as it is read. */
  verify(address: number): void {
    const { seals, verdicts } = this;
    const start = seals.placeOf(address)?.start;
    if (start !== undefined && !verdicts.has(start)) verdicts.set(start, this.judge(start));
    // A summary that was mended may have moved the end of its log.
    const place = seals.placeOf(address);
    if (place && place.start !== start) return this.verify(address);
    if (place && verdicts.get(place.start)) return;
    const wrong = place && seals.restorations.get(place.start)?.wrong;
    if (wrong?.has(address) ?? true) throw new VerifyFailure(address, wrong !== undefined);
  }

  private judge(start: number): boolean {
    const { seals } = this;
    const { reader } = seals;
    const log = reader.logAt(start);
    if (log && !seals.restorations.has(start) && reader.isIntact(log)) return true;
    const restoration = seals.restore(start);
    const now = reader.logAt(start);
    // Where a seal has named the wrong blocks, the log's other files have no doubts, and new damage is not excused.
    return (
      restoration?.wrong.size === 0 ||
      (now !== undefined && this.excuses(now, restoration && reader.sumOf(now)))
    );
  }
}
