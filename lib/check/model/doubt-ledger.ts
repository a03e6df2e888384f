// The doubts that a volume has stored, and those that it is to store after a repair.
import { hasBlocks } from '../../base/file-mode.js';
import {
  type Doubt,
  DoubtIndex,
  type DoubtState,
  type DoubtTable,
  holds,
  worse,
} from '../../format/own/doubts.js';
import { isOwnInode } from '../../format/own/inodes.js';
import type { Log } from '../../log/log-reader.js';
import { holdsCheckpoint } from '../../metadata/liveness.js';
import { DOUBTS } from '../problems.js';
import type { CheckedTree, TreeView } from './diagnosis.js';
import type { Evidence } from './evidence.js';
import type { Facts, TreeFault } from './facts.js';
import { InodeSet } from './inode-set.js';

export class DoubtLedger {
  private readonly added: Doubt[] = [];
  /** Those that the last snapshot had. They reach back until one lacks them. */
  private readonly open = new Map<number, Doubt>();
  private lastCno = Infinity;
  private readonly index: DoubtIndex;
  /** The stored doubts about one file each. Blankets are not followed through the trees, nor renewed. */
  private readonly singles: Doubt[];
  private readonly blankets: Doubt[];
  /** The checkpoints at which a stored doubt begins or ends, with its inode, in order. */
  private bounds?: [cno: number, ino: number][];

  constructor(
    private readonly evidence: Evidence,
    readonly stored: DoubtTable = { doubts: [], logs: [] },
  ) {
    this.index = new DoubtIndex(stored.doubts);
    this.singles = stored.doubts.filter(({ count }) => !count);
    this.blankets = stored.doubts.filter(({ count }) => count);
  }

  /** The inodes for which a stored doubt may hold in checkpoint `cno` and not in the tree before, or the reverse. */
  turningAt(cno: number): number[] {
    this.bounds ??= this.singles
      .flatMap(({ ino, from, until, recorded }) =>
        [from, until, recorded + 1].map((at): [number, number] => [at, ino]),
      )
      .sort(([left], [right]) => left - right);
    const inos: number[] = [];
    for (let bound; (bound = this.bounds.at(-1)) && bound[0] > cno; this.bounds.pop())
      if (bound[0] <= this.lastCno) inos.push(bound[1]);
    return inos;
  }

  /** Whether an earlier repair has dealt with a failed log, as it is now. */
  knowsOf(log: Log): boolean {
    const { start, dataSum, foundSum } = this.evidence.trust.recordOf(log);
    return this.stored.logs.some(
      (known) => known.start === start && known.dataSum === dataSum && known.foundSum === foundSum,
    );
  }

  /** The stored doubts that still hold in a tree, by inode. Blankets count for the files that a repair may rewrite. */
  storedFor(tree: TreeView, faults: Iterable<TreeFault>, only?: Iterable<number>): Map<number, DoubtState> {
    const states = new Map<number, DoubtState>();
    if (this.index.isEmpty) return states;
    const inos = new Set(only ?? this.singles.map(({ ino }) => ino));
    const faulty = new Set(this.blankets.length > 0 ? Array.from(faults, ({ ino }) => ino ?? 0) : []);
    for (const ino of new Set([...inos, ...faulty])) {
      const doubts = this.index.about(ino).filter(({ count }) => !count || faulty.has(ino));
      for (const doubt of doubts)
        if (this.holdsFor(doubt, tree, tree.inodes.get(ino)))
          states.set(ino, worse(states.get(ino), doubt.state));
    }
    return states;
  }

  /** The files of a tree that stored blankets still cover, by state. */
  blanketedIn(tree: CheckedTree): Map<DoubtState, InodeSet> {
    const sets = new Map<DoubtState, InodeSet>();
    const { cno } = tree.checkpoint;
    for (const doubt of this.blankets.filter(({ from, until }) => from <= cno && cno < until)) {
      if (!sets.has(doubt.state)) sets.set(doubt.state, new InodeSet());
      for (let ino = doubt.ino; ino < doubt.ino + doubt.count!; ino++)
        if (this.holdsFor(doubt, tree, tree.inodes.peek(ino))) sets.get(doubt.state)!.add(ino);
    }
    return sets;
  }

  /**
   * Notes what the faults of a tree leave in doubt, going from the newest back. In that, `stored` doubts are renewed too.
   * With `only`, other inodes are as in the tree before.
   */
  take(
    tree: TreeView,
    faults: Iterable<TreeFault>,
    stored: ReadonlyMap<number, DoubtState>,
    only?: Iterable<number>,
  ): void {
    const { cno } = tree.checkpoint;
    const isNewest = cno === this.evidence.cno;
    const states = new Map(isNewest ? stored : []);
    for (const { code, ino, state = DOUBTS[code] } of faults)
      if (state && ino !== undefined && !isOwnInode(ino)) states.set(ino, worse(states.get(ino), state));
    for (const ino of only ?? [...this.open.keys()])
      if (this.open.has(ino) && (this.open.get(ino)!.state !== states.get(ino) || !tree.inodes.has(ino)))
        this.close(ino);
    for (const [ino, state] of states) {
      if (this.open.has(ino) || !tree.inodes.has(ino)) continue;
      // Only the newest can outlast the repair, and so need telling from a later file of that number.
      const { generation, size } = isNewest
        ? tree.inodeOf(tree.inodes.get(ino)!)
        : { generation: 0, size: 0 };
      const doubt = {
        ino,
        state,
        from: cno,
        until: isNewest ? Infinity : cno + 1,
        recorded: 0,
        generation,
        size,
      };
      this.added.push(doubt);
      if (!isNewest) this.open.set(ino, doubt);
    }
    this.lastCno = cno;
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
  table(checkpoints: readonly number[], blankets: Doubt[]): DoubtTable {
    const { cno, trust } = this.evidence;
    for (const ino of [...this.open.keys()]) this.close(ino);
    const ended = this.singles.map((doubt) => ({ ...doubt, until: Math.min(doubt.until, cno + 1) }));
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
      doubts: [...ended, ...joined, ...this.blankets, ...blankets].filter(
        ({ from, until }) => until === Infinity || holdsCheckpoint(checkpoints, from, until),
      ),
      logs: [
        ...this.stored.logs.filter(isInPlace),
        ...[...trust.blamed.values()].map((log) => trust.recordOf(log)),
      ],
    };
  }

  private holdsFor(doubt: Doubt, tree: TreeView, facts: Facts | undefined): boolean {
    if (!facts) return false;
    const { table, geometry, cno: newest } = this.evidence;
    const { generation, size } = tree.inodeOf(facts);
    const births = (): number[] =>
      hasBlocks(facts.type)
        ? Array.from(tree.dataOf(facts), ([, block]) =>
            typeof block === 'number' ? table.start(block) : newest,
          )
        : [];
    return holds(doubt, tree.checkpoint.cno, { generation, size, births }, geometry.blockSize);
  }

  private close(ino: number): void {
    this.open.get(ino)!.from = this.lastCno;
    this.open.delete(ino);
  }
}
