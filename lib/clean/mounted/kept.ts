// The checkpoints of a mounted volume that must stay, as the kernel has them at this moment.
import { corrupt } from '../../base/errors.js';
import { CHECKPOINT_SNAPSHOT } from '../../format/records.js';
import type { KernelVolume } from '../../kernel/kernel-volume.js';
import { isProtected } from '../census.js';

export interface KeptCheckpoints {
  /** All that stay, ascending. */
  checkpoints: number[];
  /** Those of them that are snapshots. A pin is one like any other. */
  snapshots: number[];
}

export interface Kept extends KeptCheckpoints {
  /** The others, ascending. Each is deleted when one of its blocks is freed. */
  expendable: number[];
  /** The number of the checkpoint that is still to be written. */
  next: number;
}

/** The list of snapshots holds only for as long as the cleaner's lock does. */
export function keptNow(kernel: KernelVolume, protect: number): Kept {
  // The kernel dates checkpoints by the real clock, whatever SOURCE_DATE_EPOCH says.
  const retention = { now: Math.floor(Date.now() / 1000), protect };
  const { next } = kernel.checkpointCounts();
  const kept: Kept = { checkpoints: [], snapshots: [], expendable: [], next };
  for (const { cno, created, flags } of kernel.checkpoints()) {
    const isSnapshot = (flags & CHECKPOINT_SNAPSHOT) !== 0;
    if (isSnapshot) kept.snapshots.push(cno);
    const stays = isSnapshot || isProtected(created, retention) || cno >= next - 1;
    (stays ? kept.checkpoints : kept.expendable).push(cno);
  }
  return kept;
}

/** With the lock held. A snapshot that has lost its flag would be freed, although fsck could restore it from the list. */
export function checkSnapshotCount(kernel: KernelVolume, { snapshots }: Kept): void {
  const counted = kernel.checkpointCounts().snapshots;
  if (counted !== snapshots.length)
    throw corrupt(`the cpfile counts ${counted} snapshots, but has ${snapshots.length}`);
}
