// What the passes hand on. A repair, and salvage, know nothing else of them.
import type { DirectoryEntry } from '../../format/directory.js';
import type { Inode } from '../../format/inode.js';
import type { Checkpoint, SegmentUsage } from '../../format/records.js';
import type { Superblock } from '../../format/superblock.js';
import type { Log } from '../../log/log-reader.js';
import type { DatCorrections } from './dat/corrections.js';
import type { Evidence, Medium } from './evidence.js';
import type { Report, InodeInfo, TreeFault } from './inodes/inode-info.js';
import type { FileMap } from './file-map.js';
import type { InodeTable } from './inodes/inode-table.js';
import type { DoubtTable } from '../../format/own/doubts.js';
import type { MemoryBound } from '../../base/memory/bound.js';

export interface TrustedSuperblock {
  raw: Buffer;
  fields: Superblock;
  /** The copies whose word on the last log is worth trying, best first. */
  copies: Superblock[];
}

/** The first two passes, which are all that an unattended check of a clean volume runs. */
export interface Foundation extends Medium {
  superblock: TrustedSuperblock;
  failedLogs: Map<number, Log>;
  memory: MemoryBound;
}

/** Why the passes had to be run again. */
export type RestartReason =
  /** A sector failed that had been taken for readable. */
  | 'sector-failed'
  /** A log failed its checksum, so its files have to be named. */
  | 'log-failed'
  /** A log was mended after its blocks may have been read. */
  | 'log-mended'
  /** A block was mended after the first tree had listed its mended files. */
  | 'files-mended'
  /** The DAT was loaded from a log that turns out to fail its checksum. */
  | 'dat-log-failed'
  /** A stale summary was set aside, and other logs may lie under it. */
  | 'summary-disowned'
  /** A seal showed that an intact summary is not the last one that was written in its place. */
  | 'summary-superseded';

export interface SegmentPlan {
  /** The segments that stay in use. */
  usage: Map<number, SegmentUsage>;
  /** Those that are to be emptied and freed, because their summaries would mislead a cleaner. */
  evacuated: Set<number>;
  /** Those that are never to be used again. Each is among the evacuated, or has no blocks. */
  bad: Set<number>;
}

/** The cpfile, the sufile or an ifile. */
export interface MetadataFile {
  blocks: FileMap;
  /** Its data blocks and nodes, if its map is sound. */
  count: number | undefined;
  /** The keys that it should have and that are gone. */
  lost: number[];
  /** Those whose blocks may be out of date. */
  unproven: number[];
}

export interface Totals {
  inodes: number;
  blocks: number;
}

/** The inodes of one checkpoint as they should be. It is good until the next checkpoint is checked. */
export interface TreeView {
  readonly checkpoint: Checkpoint;
  readonly ifile: { file: MetadataFile };
  readonly inodes: Pick<InodeTable, 'has' | 'get'>;
  inodeOf(info: InodeInfo): Inode;
  dataOf(info: InodeInfo): FileMap;
  /** The inodes that a directory names, and that have more names than links. */
  withExtraNamesIn(ino: number): number[];
  report: Report;
}

/** One that has had the full check. */
export interface CheckedTree extends TreeView {
  readonly inodes: InodeTable;
  readonly root: InodeInfo;
  /** Directories that are to be written again, with their entries. */
  readonly rewritten: Map<InodeInfo, DirectoryEntry[]>;
  /** Slots that are to be zeroed. */
  readonly cleared: Set<number>;
  entriesOf(directory: InodeInfo): DirectoryEntry[];
  /** The link count that an inode should have. */
  linksOf(info: InodeInfo): number;
  /** Every path to each of `inos` that has one. */
  pathsOf(inos: ReadonlySet<number | undefined>): Map<number | undefined, string[]>;
  readonly faults: readonly TreeFault[];
}

/** What a repair is to make of an inode. Snapshots that need the same share one. */
export interface InodePatch {
  ino: number;
  changes: Partial<Inode>;
  /** What replaces its map. */
  data: FileMap | undefined;
  /** What it counts for in the totals until then. */
  blocks: number;
}

/** All that a repair needs of one checkpoint. Its size follows the damage. */
export interface TreePatch {
  checkpoint: Checkpoint;
  needsRepair: boolean;
  /** The numbers that the checkpoint's record should have. Reserved inodes but the root do not count. */
  totals: Totals;
  /** The blocks of the ifile, if its map is to be replaced. */
  ifile: FileMap | undefined;
  /** Bitmap and descriptor blocks that are to be replaced. */
  bookkeeping: ReadonlyMap<number, Buffer>;
  /** Slots that are to be zeroed. */
  cleared: readonly number[];
  inodePatches: readonly InodePatch[];
}

export interface Diagnosis {
  superblock: TrustedSuperblock;
  evidence: Evidence;
  /** A repair frees the entries that it has no more use for. */
  dat: DatCorrections;
  restarts: readonly RestartReason[];
  /** The checkpoints that survive, by number. */
  checkpoints: Map<number, Checkpoint>;
  segments: SegmentPlan;
  /** What the volume is to remember of the files that nothing vouches for. `recorded` is 0 in new ones. */
  doubts: DoubtTable;
  newest: TreePatch;
  /** Those that need repair, newest first. */
  snapshots: TreePatch[];
  /** The checkpoint that is to be salvaged. */
  chosen?: CheckedTree;
}
