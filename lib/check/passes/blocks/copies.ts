// The places where the summaries say that a virtual block was written. The cleaner leaves an old copy behind.
import { Cache } from '../../../base/cache.js';
import { POINTERS_PER_RANGE } from '../../model/log-finder.js';
import { type Evidence, PATCH_CNO } from '../../model/evidence.js';
import { compareLogs, type Witness, witnessIn } from '../../model/summary-index.js';

/** Virtual numbers are reused, so a copy must be of the age that its entry says. */
export function isOfAge({ cno, log }: Witness, start: number): boolean {
  return cno === start || ((cno === 0 || cno >= PATCH_CNO) && log.header.cno >= start);
}

const areTwins = (left: Witness, right: Witness): boolean =>
  left.ino === right.ino &&
  left.cno === right.cno &&
  left.cno !== 0 &&
  (left.level > 0 ? right.level > 0 : left.key === right.key);

export class Copies {
  /** Those of neighbouring virtual blocks, which are mostly asked for together. */
  private readonly ranges = new Cache<number, Map<number, Witness[]>>(8);

  constructor(private readonly evidence: Evidence) {}

  /** The last written first. */
  of(pointer: number): Witness[] {
    const { evidence, ranges } = this;
    const first = pointer - (pointer % POINTERS_PER_RANGE);
    if (!ranges.get(first)) ranges.set(first, this.gather(first, first + POINTERS_PER_RANGE));
    return (ranges.get(first)!.get(pointer) ?? []).filter(
      (copy) => evidence.admits(copy) && !evidence.isGone(copy.address),
    );
  }

  /** The last of `copies` to be written, unless its log fails and an intact copy of the same block shows it to be wrong. */
  best(copies: Witness[]): Witness | undefined {
    const { evidence } = this;
    const [newest] = copies;
    const twins = copies.filter((copy) => copy === newest || areTwins(copy, newest!));
    const intact = twins.length > 1 ? twins.find(({ log }) => evidence.trust.isIntact(log)) : undefined;
    return !intact || intact === newest || this.confirms(intact, newest!) ? newest : intact;
  }

  confirms(intact: Witness, block: Witness): boolean {
    const { evidence } = this;
    const isEqual = evidence.read(intact.address).equals(evidence.read(block.address));
    if (isEqual) evidence.confirmed.add(block.address);
    return isEqual;
  }

  /** An intact copy of a block that a cleaner has moved. */
  original(block: Witness): Witness | undefined {
    if (block.cno >= block.log.header.cno) return undefined;
    return this.of(block.pointer).find(
      (copy) => areTwins(copy, block) && this.evidence.trust.isIntact(copy.log),
    );
  }

  private gather(first: number, end: number): Map<number, Witness[]> {
    const copies = new Map<number, Witness[]>();
    for (const log of this.evidence.index
      .mayList(first)
      .toSorted((left, right) => compareLogs(right, left))) {
      for (const run of log.list
        .virtualRuns((pointer, count) => pointer < end && pointer + count > first)
        .reverse()) {
        for (
          let at = Math.min(run.count, end - run.pointer) - 1;
          at >= Math.max(0, first - run.pointer);
          at--
        ) {
          const block = witnessIn(log, run, at);
          if (!copies.get(block.pointer)?.push(block)) copies.set(block.pointer, [block]);
        }
      }
    }
    return copies;
  }
}
