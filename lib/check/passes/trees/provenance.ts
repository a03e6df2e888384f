// Which files of a tree rest on blocks that nothing vouches for. It goes by the blocks, whatever the passes made of them.
import type { DoubtState } from '../../../format/doubts.js';
import { DAT_INO, IFILE_INO, isRootMetadata } from '../../../format/inode.js';
import { isOwnInode } from '../../../format/own-inodes.js';
import type { Log } from '../../../log/log-reader.js';
import { PoolLayout } from '../../../metadata/entry-pool.js';
import { ALLOCATED, CURRENT, GUESSED } from '../../model/dat-table.js';
import type { CheckedTree } from '../../model/diagnosis.js';
import type { Evidence } from '../../model/evidence.js';
import { type Witness, witnessesOf } from '../../model/summary-index.js';
import type { ProblemCode } from '../../problems.js';

/** Why a block is not verified. */
export interface Cause {
  code: ProblemCode;
  state: DoubtState;
  message: string;
}

export interface Suspect extends Pick<Witness, 'ino' | 'pointer' | 'key' | 'level' | 'address'> {
  cause: Cause;
}

const doubtful = (message: string): Cause => ({ code: 'data-doubtful', state: 'doubtful', message });

export class Provenance {
  private readonly layout: PoolLayout;
  private readonly inFailedLogs: Suspect[];

  constructor(
    private readonly evidence: Evidence,
    private readonly isScrub: boolean,
    failedLogs: Log[],
  ) {
    this.layout = new PoolLayout(evidence.geometry.blockSize, evidence.geometry.inodeSize);
    this.inFailedLogs = failedLogs.flatMap((log) => this.suspectsIn(log));
  }

  /** Whether any file may have to be named, which takes the full check of each tree. */
  get hasSuspects(): boolean {
    const { hasUnvouched, misdated } = this.evidence;
    return this.inFailedLogs.length > 0 || hasUnvouched || misdated.size > 0;
  }

  /** The virtual blocks that are in use and not verified, as far as the trees so far have shown their owners. */
  suspects(): Suspect[] {
    const { table, index, claims, misdated, confirmed } = this.evidence;
    const unlisted = [...claims].map(([pointer, owner]) => {
      const address = table.address(pointer);
      const segment = this.evidence.geometry.segmentOf(address);
      const cause = doubtful(`segment ${segment} has blocks that no intact summary lists`);
      return { ...owner, pointer, address, cause };
    });
    const older = [...misdated].flatMap((pointer) => {
      const block = index.at(table.address(pointer));
      return block
        ? { ...block, cause: doubtful(`the log at block ${block.log.start} is older than its blocks`) }
        : [];
    });
    return [...this.inFailedLogs, ...unlisted, ...older].filter(({ ino, key, pointer, address }) =>
      ino === DAT_INO
        ? table.addresses.get(key) === address
        : table.flags(pointer) & ALLOCATED && table.address(pointer) === address && !confirmed.has(address),
    );
  }

  /** Each inode of `tree` that is in doubt, once for each cause. The volume's own files count in the newest. */
  blame(tree: CheckedTree): [ino: number, Cause][] {
    const { cno } = tree.checkpoint;
    const { file } = tree.ifile;
    const blamed = new Map<string, [number, Cause]>();
    const add = (ino: number, cause: Cause): unknown => blamed.set(`${ino} ${cause.message}`, [ino, cause]);
    for (const { ino, pointer, key, level, cause } of this.suspects()) {
      if (ino === IFILE_INO) {
        if (level === 0 && file.blocks.get(key) === pointer)
          for (const changed of this.uncorroborated(tree, key, pointer)) add(changed, cause);
      } else if (isRootMetadata(ino)) {
        if (
          cause.code === 'log-checksum' &&
          cno === this.evidence.cno &&
          (ino === DAT_INO || this.isUsed(pointer, cno))
        )
          add(ino, cause);
      } else if (!isOwnInode(ino) && tree.inodes.has(ino) && this.isUsed(pointer, cno)) {
        add(ino, cause);
        for (const child of this.overnamedIn(tree, ino)) add(child, cause);
      }
    }
    const outdated = doubtful('a later version of the inode may have been lost');
    for (const key of file.unproven) for (const ino of this.inodesIn(tree, key)) add(ino, outdated);
    return [...blamed.values()];
  }

  private suspectsIn({ start }: Log): Suspect[] {
    const { evidence } = this;
    const log = evidence.index.logAround(start);
    if (log?.start !== start) return [];
    const blocks = witnessesOf(log);
    const isIncomplete = Array.from({ length: log.header.blocks }).some(
      (_, at) => evidence.missingBytes(start + at) > 0,
    );
    const isRot = this.isScrub && start !== evidence.anchor.suspect?.start;
    const cause: Cause = isIncomplete
      ? {
          code: 'data-doubtful',
          state: 'unverified',
          message: `the log at block ${start} lacks sectors, so its checksum cannot be verified`,
        }
      : {
          code: isRot ? 'log-checksum' : 'data-doubtful',
          state: 'doubtful',
          message: `the log at block ${start} has a bad checksum`,
        };
    return blocks.map((block) => ({
      ...block,
      cause:
        isIncomplete && evidence.missingBytes(block.address) > 0
          ? {
              code: 'data-lost',
              state: 'partial',
              message: `some sectors of block ${block.address} are missing`,
            }
          : cause,
    }));
  }

  /** The newest tree has marked its blocks, but takes the marks back from those that it is to rewrite. */
  private isUsed(pointer: number, cno: number): boolean {
    const { table } = this.evidence;
    const flags = table.flags(pointer);
    if (cno === this.evidence.cno && flags & (CURRENT | GUESSED)) return (flags & CURRENT) !== 0;
    return table.start(pointer) <= cno && table.end(pointer) > cno;
  }

  /** A wrong entry gives some file a name too many, under which it passes for another. */
  private overnamedIn(tree: CheckedTree, ino: number): number[] {
    const inos = tree.inodes.get(ino)!.listing?.entries.inos ?? [];
    return [...inos].filter((child) => {
      const facts = tree.inodes.get(child);
      return facts !== undefined && facts.names > facts.links;
    });
  }

  private inodesIn(tree: CheckedTree, key: number): number[] {
    const { kind, first, end } = this.layout.describe(key);
    const all = kind === 'entries' ? Array.from({ length: end - first }, (_, at) => first + at) : [];
    return all.filter((ino) => tree.inodes.has(ino) && !isOwnInode(ino));
  }

  /** Most inodes of a block are as they were in its other versions, and one of those may be in an intact log. */
  private uncorroborated(tree: CheckedTree, key: number, pointer: number): number[] {
    const { evidence, layout } = this;
    const { index, trust } = evidence;
    const { cno } = tree.checkpoint;
    const versions = index.blocksOf(IFILE_INO).filter((block) => block.level === 0 && block.key === key);
    const neighbours = [
      versions.find((block) => block.cno <= cno && trust.isIntact(block.log)),
      versions.findLast((block) => block.cno > cno && trust.isIntact(block.log)),
    ].flatMap((block) => (block ? { written: block.cno, data: evidence.read(block.address) } : []));
    const own = evidence.content(pointer);
    return this.inodesIn(tree, key).filter((ino) => {
      const [from, to] = [layout.entryOffset(ino), layout.entryOffset(ino) + layout.entrySize];
      const isAlike = ({ written, data }: (typeof neighbours)[number]): boolean =>
        own.compare(data, from, to, from, to) === 0 &&
        !index.blocksOf(ino).some((block) => block.cno > written && block.cno <= cno);
      return !neighbours.some(isAlike);
    });
  }
}
