/** What `info` says of a volume in any format. */
export interface CommonInfo {
  label: string;
  uuid: string;
  /** In bytes. */
  size: number;
  blockSize: number;
  blocksPerSegment: number;
  segments: number;
  cleanSegments: number;
  reservedSegments: number;
  /** In clean segments, less the reserve. */
  freeBytes: number;
  /** The newest one, after any recovery. */
  checkpoint: number;
  checkpoints: number;
  snapshots: number;
  inodes: number;
  /** False if it is mounted, or was not unmounted. */
  clean: boolean;
  /** Whether the kernel has flagged damage. */
  errors: boolean;
  features: string[];
  written: Date;
}
