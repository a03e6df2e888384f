// Refuses blocks that no checksum vouches for. Without a seal that takes reading the whole log, which is done once.
import { LfsError, orUndefined } from '../base/errors.js';
import { DAT_INO } from '../format/inode.js';
import type { Log } from './log-reader.js';
import type { Seals } from './seals/seals.js';
import { Cache } from '../base/cache.js';
import type { BlockList, BlockRun } from './block-list.js';

const FAULTS = {
  wrong: 'is wrong, and cannot be mended',
  failed: 'is in a log with a bad checksum',
  stale: 'is in a log that was not written for it',
};

/** Only a seal can say that a block is `wrong`. In a log that has `failed`, some block is. */
export class VerifyFailure extends LfsError {
  constructor(
    readonly address: number,
    readonly fault: keyof typeof FAULTS,
  ) {
    super(
      'corrupt',
      `the volume is damaged: block ${address} ${FAULTS[fault]}`,
      '`lfs fsck --scrub` names the files that may be wrong, and `lfs extract --no-verify` copies them as they are.',
    );
  }
}

/** Whether a repair has named the files that a failed log may have harmed. With `sum`, only if it has not changed since. */
export type Excuses = (log: Log, sum?: number) => boolean;

interface Listing {
  list: BlockList;
  cno: number;
  isOfThisLap?: boolean;
}

const CACHED_SUMMARIES = 256;

const isIn = (run: BlockRun, pointer: number, address: number): boolean =>
  address >= run.address &&
  address < run.address + run.count &&
  run.pointer - run.address === pointer - address &&
  run.ino !== DAT_INO;

export class LogVerifier {
  /** By the start of each log: whether it is intact, or excused. */
  private readonly verdicts = new Map<number, boolean>();
  /** The logs whose summaries have been read, and have listed all that was asked of them. */
  private readonly listed = new Set<number>();
  private readonly listings = new Cache<number, Listing>(CACHED_SUMMARIES);
  private run?: BlockRun;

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
    if (wrong?.has(address) ?? true) throw new VerifyFailure(address, wrong ? 'wrong' : 'failed');
  }

  /**
   * A lost write leaves the log of the lap before, and a writer may have copied a wrong entry of the DAT. All checksums hold then, so the
   * summary must list the block, and be no older. `birthOf` gives the checkpoint that wrote a virtual block.
   */
  checkPlace(pointer: number, address: number, birthOf: (pointer: number) => number): void {
    const { run: last, seals } = this;
    if (last && isIn(last, pointer, address)) return;
    const start = seals.placeOf(address)?.start;
    const listing = start === undefined ? undefined : this.listingOf(start);
    if (!listing) return;
    const { list, cno } = listing;
    const isOlder = (): boolean => cno > 0 && cno < birthOf(pointer);
    const run = list.has(address) ? list.runAround(address) : undefined;
    if (run && isIn(run, pointer, address) && (listing.isOfThisLap ||= !isOlder()))
      return void (this.run = run);
    this.listed.delete(start!);
    if (seals.restorations.has(start!) || !seals.restore(start!)?.mends.size)
      throw new VerifyFailure(address, 'stale');
    this.checkPlace(pointer, address, birthOf);
  }

  /** One that has dropped out of the cache is not read again, or a scattered file would cost a summary for each block. */
  private listingOf(start: number): Listing | undefined {
    const { listings, listed, seals } = this;
    if (listed.has(start)) return listings.get(start);
    listed.add(start);
    const read = (): Listing | undefined => {
      const log = seals.reader.logAt(start);
      const list = log && seals.reader.summaryIsIntact(log) && orUndefined(() => seals.reader.blockList(log));
      return list ? { list, cno: log.header.cno } : undefined;
    };
    const listing = read() ?? (seals.restore(start) && read());
    if (listing) listings.set(start, listing);
    return listing;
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
