// The doubts that a volume has stored, and those that it is to store after a repair.
import { hasBlocks } from '../../base/file-mode.js';
import { type Doubt, type DoubtState, type DoubtTable, holds, worse } from '../../format/doubts.js';
import { isOwnInode } from '../../format/own-inodes.js';
import type { Log } from '../../log/log-reader.js';
import { holdsCheckpoint } from '../../metadata/liveness.js';
import { DOUBTS } from '../problems.js';
import type { CheckedTree } from './diagnosis.js';
import type { Evidence } from './evidence.js';

export class DoubtLedger {
  private readonly added: Doubt[] = [];

  constructor(
    private readonly evidence: Evidence,
    readonly stored: DoubtTable = { doubts: [], logs: [] },
  ) {}

  /** Whether an earlier repair has dealt with a failed log, as it is now. */
  knowsOf(log: Log): boolean {
    const { start, dataSum, foundSum } = this.evidence.trust.recordOf(log);
    return this.stored.logs.some(
      (known) => known.start === start && known.dataSum === dataSum && known.foundSum === foundSum,
    );
  }

  /** The stored doubts that still hold in a tree, by inode. */
  storedFor(tree: CheckedTree): Map<number, DoubtState> {
    const { table, geometry, cno: newest } = this.evidence;
    const states = new Map<number, DoubtState>();
    for (const doubt of this.stored.doubts) {
      const facts = tree.inodes.get(doubt.ino);
      if (!facts) continue;
      const { generation, size } = tree.inodeOf(facts);
      const births = (): number[] =>
        hasBlocks(facts.type)
          ? [...tree.dataOf(facts).values()].map((block) =>
              typeof block === 'number' ? table.start(block) : newest,
            )
          : [];
      if (holds(doubt, tree.checkpoint.cno, { generation, size, births }, geometry.blockSize))
        states.set(doubt.ino, worse(states.get(doubt.ino), doubt.state));
    }
    return states;
  }

  /** Notes what the faults of a tree leave in doubt. In the newest, `stored` doubts are renewed too. */
  take(tree: CheckedTree, stored: ReadonlyMap<number, DoubtState>): void {
    const { cno } = tree.checkpoint;
    const isNewest = cno === this.evidence.cno;
    const states = new Map(isNewest ? stored : []);
    for (const { code, ino, state = DOUBTS[code] } of tree.faults)
      if (state && ino !== undefined && !isOwnInode(ino)) states.set(ino, worse(states.get(ino), state));
    for (const [ino, state] of states) {
      const facts = tree.inodes.get(ino);
      if (!facts) continue;
      const { generation, size } = tree.inodeOf(facts);
      this.added.push({
        ino,
        state,
        from: cno,
        until: isNewest ? Infinity : cno + 1,
        recorded: 0,
        generation,
        size,
      });
    }
  }

  /** For the plain checkpoints, whose trees are not checked: the lifetime of a block that is in doubt. */
  takeSpan(ino: number, state: DoubtState, from: number, until: number): void {
    this.added.push({
      ino,
      state,
      from,
      until: Math.min(until, this.evidence.cno + 1),
      recorded: 0,
      generation: 0,
      size: 0,
    });
  }

  /** What is worth storing, if `checkpoints` survive. */
  table(checkpoints: readonly number[]): DoubtTable {
    const { cno, trust } = this.evidence;
    const ended = this.stored.doubts.map((doubt) => ({ ...doubt, until: Math.min(doubt.until, cno + 1) }));
    const joined: Doubt[] = [];
    const inOrder = this.added.toSorted(
      (left, right) =>
        left.ino - right.ino || left.state.localeCompare(right.state) || left.from - right.from,
    );
    for (const doubt of inOrder) {
      const last = joined.at(-1);
      const goesOn = last?.ino === doubt.ino && last.state === doubt.state && doubt.from <= last.until;
      if (!goesOn) joined.push(doubt);
      else if (doubt.until > last.until) joined[joined.length - 1] = { ...doubt, from: last.from };
    }
    const isInPlace = ({ start, dataSum }: DoubtTable['logs'][number]): boolean =>
      !trust.blamed.has(start) && this.evidence.index.reader.logAt(start)?.header.dataSum === dataSum;
    return {
      doubts: [...ended, ...joined].filter(
        ({ from, until }) => until === Infinity || holdsCheckpoint(checkpoints, from, until),
      ),
      logs: [
        ...this.stored.logs.filter(isInPlace),
        ...[...trust.blamed.values()].map((log) => trust.recordOf(log)),
      ],
    };
  }
}
