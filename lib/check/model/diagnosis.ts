// What the passes hand on. A repair, and salvage, know nothing else of them.
import type { LenientDevice } from '../../device/lenient-device.js';
import type { DirectoryEntry } from '../../format/directory.js';
import type { Inode } from '../../format/inode.js';
import type { Checkpoint, SegmentUsage } from '../../format/records.js';
import type { Superblock } from '../../format/superblock.js';
import type { Findings } from '../findings.js';
import type { Evidence } from './evidence.js';
import type { BlockSource, Report, Facts, TreeFault } from './facts.js';
import type { InodeTable } from './inode-table.js';
import type { SummaryIndex } from './summary-index.js';
import type { Anchor } from './anchor.js';
import type { DoubtTable } from '../../format/doubts.js';
import type { LogTrust } from './log-trust.js';

export interface TrustedSuperblock {
  raw: Buffer;
  fields: Superblock;
  /** The copies whose word on the last log is worth trying, best first. */
  cursors: Superblock[];
}

/** The first two passes, which are all that an unattended check of a clean volume runs. */
export interface Foundation {
  device: LenientDevice;
  superblock: TrustedSuperblock;
  index: SummaryIndex;
  anchor: Anchor;
  findings: Findings;
  trust: LogTrust;
}

export interface SegmentPlan {
  /** The segments that stay in use. */
  usage: Map<number, SegmentUsage>;
  /** Those that are to be emptied and freed, because their summaries would mislead a cleaner. */
  evacuated: Set<number>;
  /** Those that are never to be used again. Each is among the evacuated, or has no blocks. */
  bad: Set<number>;
  /** The blocks of the old sufile. */
  blocks: BlockSource[];
}

/** The cpfile, the sufile or an ifile. */
export interface MetadataFile {
  blocks: Map<number, BlockSource>;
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

/** One checkpoint as it should be. */
export interface CheckedTree {
  readonly checkpoint: Checkpoint;
  readonly ifile: { file: MetadataFile };
  readonly inodes: InodeTable;
  readonly root: Facts;
  readonly needsRepair: boolean;
  /** Directories that are to be written again, with their entries. */
  readonly rewritten: Map<Facts, DirectoryEntry[]>;
  /** Slots that are to be zeroed. */
  readonly cleared: Set<number>;
  /** Bitmap and descriptor blocks that are to be replaced. */
  readonly bookkeeping: Map<number, Buffer>;
  inodeOf(facts: Facts): Inode;
  dataOf(facts: Facts): Map<number, BlockSource>;
  entriesOf(directory: Facts): DirectoryEntry[];
  /** The link count that an inode should have. */
  linksOf(facts: Facts): number;
  /** Every path to each of `inos` that has one. */
  pathsOf(inos: ReadonlySet<number | undefined>): Map<number | undefined, string[]>;
  /** The numbers that the checkpoint's record should have. Reserved inodes but the root do not count. */
  totals(): Totals;
  readonly faults: readonly TreeFault[];
  report: Report;
}

export interface Diagnosis {
  superblock: TrustedSuperblock;
  evidence: Evidence;
  /** The checkpoints that survive, by number. */
  checkpoints: Map<number, Checkpoint>;
  segments: SegmentPlan;
  /** What the volume is to remember of the files that nothing vouches for. `recorded` is 0 in new ones. */
  doubts: DoubtTable;
  newest: CheckedTree;
  /** The snapshots that need repair, or the checkpoint that is to be salvaged. */
  others: CheckedTree[];
}
