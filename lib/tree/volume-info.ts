/** What `info` says of a volume. */
export interface VolumeInfo<Format extends 'nilfs2' | 'bsd-lfs' = 'nilfs2'> {
  format: Format;
  /** BSD-LFS has no label or UUID, so there both are empty. */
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
  /** The newest one, after any recovery. For BSD-LFS, the serial number of its last partial segment (0 in version 1). */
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
  created: Format extends 'nilfs2' ? Date : null;
  /** These two are of BSD-LFS alone. */
  fragmentSize?: number;
  lastMounted?: string;
}
