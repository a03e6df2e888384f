// What a caller can ask of one check.
import type { BlockDevice } from '../device/block-device.js';
import type { Defects } from '../device/defects.js';
import type { Restoration } from '../integrity/sources.js';
import type { DoubtLimits } from './passes/content/doubt-ranges.js';
import type { Pass } from './problems.js';

export interface CheckOptions {
  scrub?: boolean;
  /** Reports the files that are in doubt already. A scrub does by default. */
  listsDoubts?: boolean;
  /** For getting files out: keeps the newest state whatever its checksum, and checks only this checkpoint besides. */
  salvage?: { cno?: number };
  onPass?: (pass: Pass) => void;
  /** What is already known to be wrong with the medium. The check adds to it. */
  defects?: Defects;
  /** Backups and older images of the same volume. */
  healFrom?: readonly BlockDevice[];
  /** The directory in which `lfs scrub --seals` keeps outside seals. */
  seals?: string;
  /**
   * The logs that rolling forward in memory has had to mend.
   * @internal
   */
  restored?: readonly Restoration[];
  /** @internal */
  doubtLimits?: DoubtLimits;
  /** Makes a scrub read the free space too. It gives the next offset that may hold data. */
  skipHole?: (offset: number) => number;
  /**
   * Gives each snapshot and each inode the full check, which finds the same more slowly.
   * @internal
   */
  isThorough?: boolean;
}
