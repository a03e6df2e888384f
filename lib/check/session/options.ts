// What a caller asks of a run of fsck, and what it gets back.
import type { MemoryOptions } from '../../base/memory/bound.js';
import type { TaskOptions } from '../../base/pacer.js';
import type { Placement } from '../../volume/locate.js';
import type { RecoveryReport } from '../../volume/write/recovery.js';
import type { DamagedFile, Problem } from '../findings.js';
import type { CheckOptions } from '../options.js';

export interface FsckOptions
  extends
    Placement,
    TaskOptions,
    MemoryOptions,
    Pick<CheckOptions, 'scrub' | 'onPass' | 'healFrom' | 'seals'> {
  /**
   * Which fixes to make. They build on each other, so either all are made or none. `safe` agrees if none
   * loses anything, and a function is asked.
   */
  repair?: 'none' | 'safe' | 'all' | ((problems: Problem[]) => boolean | Promise<boolean>);
  /** On a clean volume, stops after the superblocks and the last log if those are sound. */
  quick?: boolean;
  /** A new file in which to save all that the repair overwrites. */
  undoFile?: string;
  /**
   * Paths whose files the user has checked by other means. Their doubts end, and those of all under them, in every checkpoint.
   * With `scrub`, that goes for the doubts which this check raises too. `repair` defaults to `safe`.
   */
  accept?: readonly string[];
  /** GNU ddrescue's map of the image. What it does not show as rescued counts as unknown. */
  mapfile?: string;
  /**
   * Repairs a root that is mounted read-only.
   * @internal
   */
  whileMounted?: boolean;
  /** @internal */
  isThorough?: boolean;
  /** @internal */
  doubtLimits?: CheckOptions['doubtLimits'];
}

export interface FsckResult {
  problems: Problem[];
  /** False if `quick` ended the check early. */
  complete: boolean;
  /** The newest checkpoint, and what it holds, after any repair. */
  checkpoint: number;
  inodes: number | null;
  snapshots: number | null;
  /** With none, Linux can only read the volume. */
  freeSegments: number | null;
  /** What rolling forward did or would do, if the volume was not clean. */
  recovery: RecoveryReport | null;
  /** Files that were still being deleted in the last checkpoint. Any mode that writes frees them. */
  unfinishedDeletes: number;
  /** Whether anything was written. */
  modified: boolean;
  /** Why a repair that was wanted could not be made. */
  failure: string | null;
  /** Whether the contents of files were verified. Without that, a file that is not in `files` may still be wrong. */
  scrubbed: boolean;
  /** On a mounted volume, the segments that Linux's cleaner may have freed before the scrub reached them. Absent if none. */
  unscrubbedSegments?: number;
  /** The files of the newest checkpoint that are wrong, or that nothing vouches for. */
  files: DamagedFile[];
  /** How many of `inodes` they are. A file may have several names, and one that is gone has no inode. */
  damagedInodes: number;
  /** Whether they are too many for `files`, in which directories then stand for some that are in or below them. */
  listsDirectories: boolean;
  /** How many files had doubts that `accept` has ended, or with `repair: 'none'` would end. */
  accepted: number;
  /** How many sectors of 512 bytes were found unreadable. */
  unreadableSectors: number;
  /** Signs of damage that this check was not thorough enough to follow up. */
  warnings: string[];
}
