// The one write past the kernel: bytes that a checksum proves, put back where they were.
import fs from 'node:fs';
import { PAGE, writeFully } from '../../base/bytes.js';
import { hasErrno, hostError, LfsError, unlessThrowing } from '../../base/errors.js';
import { roundUp } from '../../base/units.js';
import { deviceFileOf } from '../../device/host/mounts.js';
import { alignedMemory } from '../../device/host/write-behind.js';
import type { MountedVolume } from './mounted-volume.js';
import type { SegmentUse } from './segment-uses.js';

const { O_WRONLY, O_DIRECT } = fs.constants;
/** What /proc/sys/vm/drop_caches takes. Inodes hold on to blocks of the ifile, so they go first. */
const [DROP_INODES, DROP_PAGES] = ['2', '1'];

/** The mounted device cannot be opened for writing. */
export class WriteForbidden extends LfsError {}

function openMounted(number: string): number {
  const path = deviceFileOf(number);
  const advice = 'Unmount the volume, and mend it then.';
  if (!path) throw new WriteForbidden('not-found', `device ${number} has no file in /dev here`, advice);
  try {
    // The device's cache is stale, and a write through it would put back the stale rest of a page.
    return fs.openSync(path, O_WRONLY | O_DIRECT);
  } catch (error) {
    if (hasErrno(error, 'EBUSY', 'ETXTBSY'))
      throw new WriteForbidden(
        'busy',
        `this kernel lets nothing write to ${path} while it is mounted`,
        advice,
      );
    throw hostError(error, `open ${path} for writing`);
  }
}

/** `mends` are by address. Nothing may free their segment meanwhile. */
export function writePastKernel(number: string, mends: ReadonlyMap<number, Buffer>): void {
  const fd = openMounted(number);
  try {
    let aligned: Buffer | undefined;
    for (const [address, block] of mends) {
      aligned ??= Buffer.from(alignedMemory(roundUp(block.length, PAGE)), 0, block.length);
      block.copy(aligned);
      writeFully(fd, aligned, address * block.length);
    }
    fs.fdatasyncSync(fd);
  } catch (error) {
    throw hostError(error, `write to ${deviceFileOf(number)}`);
  } finally {
    fs.closeSync(fd);
  }
}

/**
 * Writes `mends`, which were worked out from the segment of `use` after that was taken. Returns false, and writes nothing,
 * if the segment has been freed since. `dropKernelCaches` is to follow.
 */
export function mendMounted(
  mounted: MountedVolume,
  use: SegmentUse,
  mends: ReadonlyMap<number, Buffer>,
): boolean {
  // Only a cleaner frees a segment, and every cleaner takes this lock to do so.
  return mounted.lock.holding(() => {
    const lasts = mounted.follower.uses.lasts(use);
    if (lasts) writePastKernel(mounted.kernel.number, mends);
    mounted.follower.catchUp();
    return lasts;
  });
}

/**
 * Makes Linux read mended blocks again. It has no way to forget just one block of a B-tree, an ifile or a snapshot, so all its
 * clean pages go. Returns whether that was allowed.
 */
export function dropKernelCaches(): boolean {
  const drop = (): boolean => {
    for (const what of [DROP_INODES, DROP_PAGES]) fs.writeFileSync('/proc/sys/vm/drop_caches', what);
    return true;
  };
  return unlessThrowing(drop) ?? false;
}
