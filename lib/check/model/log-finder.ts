// Which logs to look in for an inode or a virtual block. It goes by ranges of numbers, so it costs little for each.
import { Cache } from '../../base/cache.js';
import type { BlockList, BlockRun } from '../../log/block-list.js';
import { IFILE_INO } from '../../format/inode.js';

const INODES_PER_RANGE = 64;
const KEYS_PER_RANGE = 8;
/** Those of an inode with more are looked up each time. */
const MAX_CACHED_RUNS = 64;
export const POINTERS_PER_RANGE = 512;

function note<Log>(ranges: Map<number, Log[]>, range: number, log: Log): void {
  const logs = ranges.get(range);
  if (!logs) ranges.set(range, [log]);
  else if (logs.at(-1) !== log) logs.push(log);
}

export class LogFinder<Log extends { list: BlockList }> {
  private byInode?: Map<number, Log[]>;
  private byInodeBlock?: Map<number, Log[]>;
  private byPointer?: Map<number, Log[]>;

  /** Neighbours are mostly asked for together, and each several times. */
  private readonly recent = new Cache<number, Map<number, [BlockRun, Log][]>>(32);

  constructor(private readonly logs: readonly Log[]) {}

  forEachRunOf(ino: number, visit: (run: BlockRun, log: Log) => void): void {
    const range = Math.floor(ino / INODES_PER_RANGE);
    if (!this.recent.get(range)) this.recent.set(range, this.runsNear(ino));
    const runs = this.recent.get(range)!.get(ino) ?? [];
    if (runs.length < MAX_CACHED_RUNS) return runs.forEach(([run, log]) => visit(run, log));
    for (const log of this.mayHaveInode(ino))
      for (const run of log.list.runs((owner) => owner === ino)) visit(run, log);
  }

  /** The runs that have one block of the ifile's data. */
  inodeBlocks(key: number): [BlockRun, Log][] {
    const isOfIfile = (ino: number): boolean => ino === IFILE_INO;
    if (!this.byInodeBlock) {
      const ranges = (this.byInodeBlock = new Map<number, Log[]>());
      for (const log of this.mayHaveInode(IFILE_INO))
        for (const run of log.list.runs(isOfIfile))
          for (let at = 0; run.level === 0 && at < run.count; at++)
            note(ranges, Math.floor((run.key + at) / KEYS_PER_RANGE), log);
    }
    return (this.byInodeBlock.get(Math.floor(key / KEYS_PER_RANGE)) ?? []).flatMap((log) =>
      log.list
        .runs(isOfIfile)
        .filter((run) => run.level === 0 && run.key <= key && key - run.key < run.count)
        .map((run): [BlockRun, Log] => [run, log]),
    );
  }

  private runsNear(ino: number): Map<number, [BlockRun, Log][]> {
    const first = ino - (ino % INODES_PER_RANGE);
    const runs = new Map<number, [BlockRun, Log][]>();
    const isWanted = (owner: number): boolean =>
      owner >= first && owner - first < INODES_PER_RANGE && (runs.get(owner)?.length ?? 0) < MAX_CACHED_RUNS;
    for (const log of this.mayHaveInode(ino))
      for (const run of log.list.runs(isWanted))
        if (!runs.get(run.ino)?.push([run, log])) runs.set(run.ino, [[run, log]]);
    return runs;
  }

  private mayHaveInode(ino: number): readonly Log[] {
    if (!this.byInode) {
      const ranges = (this.byInode = new Map<number, Log[]>());
      for (const log of this.logs)
        log.list.runs((owner) => note(ranges, Math.floor(owner / INODES_PER_RANGE), log));
    }
    return this.byInode.get(Math.floor(ino / INODES_PER_RANGE)) ?? [];
  }

  mayHaveVirtualBlock(pointer: number): readonly Log[] {
    if (!this.byPointer) {
      const ranges = (this.byPointer = new Map<number, Log[]>());
      for (const log of this.logs)
        log.list.virtualRuns((first, count) => {
          const range = Math.floor(first / POINTERS_PER_RANGE);
          for (let more = 0; more * POINTERS_PER_RANGE < (first % POINTERS_PER_RANGE) + count; more++)
            note(ranges, range + more, log);
        });
    }
    return this.byPointer.get(Math.floor(pointer / POINTERS_PER_RANGE)) ?? [];
  }
}
