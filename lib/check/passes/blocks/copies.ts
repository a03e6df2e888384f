// The places where the summaries say that a virtual block was written. The cleaner leaves an old copy behind.
import { DAT_INO } from '../../../format/inode.js';
import { ALLOCATED } from '../../model/dat-table.js';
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
  private byPointer?: Map<number, Witness[]>;

  /** Only blocks that are `wanted`, or that the DAT has not settled when the first is asked for, are remembered. */
  constructor(
    private readonly evidence: Evidence,
    private readonly wanted: ReadonlySet<number>,
  ) {}

  /** The last written first. */
  of(pointer: number): Witness[] {
    const { evidence } = this;
    return ((this.byPointer ??= this.gather()).get(pointer) ?? []).filter(
      ({ address }) => !evidence.isGone(address),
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

  private gather(): Map<number, Witness[]> {
    const { evidence, wanted } = this;
    const copies = new Map<number, Witness[]>();
    for (const log of evidence.index.allLogs().sort((left, right) => compareLogs(right, left))) {
      for (const run of log.list.runs().reverse()) {
        for (let at = run.ino === DAT_INO ? -1 : run.count - 1; at >= 0; at--) {
          const pointer = run.pointer + at;
          if (evidence.table.flags(pointer) & ALLOCATED && !wanted.has(pointer)) continue;
          const block = witnessIn(log, run, at);
          if (evidence.admits(block) && !copies.get(pointer)?.push(block)) copies.set(pointer, [block]);
        }
      }
    }
    return copies;
  }
}
