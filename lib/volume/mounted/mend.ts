// The one write past the kernel: bytes that a checksum proves, put back where they were.
import fs from 'node:fs';
import { PAGE, writeFully } from '../../base/bytes.js';
import { hasErrno, hostError, LfsError, orUndefined } from '../../base/errors.js';
import { roundUp } from '../../base/units.js';
import { deviceFileOf } from '../../device/host/mounts.js';
import { alignedMemory } from '../../device/host/write-behind.js';
import { ROOT_INO } from '../../format/inode.js';
import { type CachedFile, forgetEverything, forgetFiles } from '../../kernel/page-cache.js';
import { blockInRun } from '../../log/block-list.js';
import { holderOf } from '../../metadata/liveness.js';
import type { VolumeState } from '../state.js';
import type { MountedVolume } from './mounted-volume.js';
import type { SegmentUse } from './segment-uses.js';

const { O_WRONLY, O_DIRECT } = fs.constants;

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

/** The files that Linux may have cached with these blocks. Undefined if one of them is in use, and is not a file's data. */
function filesWith(
  { metadata, reader, geometry }: VolumeState,
  addresses: readonly number[],
): CachedFile[] | undefined {
  const files = new Map<string, CachedFile>();
  const snapshots = Array.from(metadata.cpfile.snapshots(), ({ cno }) => cno);
  const lists = [...reader.logsOf(geometry.segmentOf(addresses[0]!))].map((log) => reader.blockList(log));
  for (const address of addresses) {
    const run = lists.find((list) => list.has(address))?.runAround(address);
    const block = run && blockInRun(run, address - run.address);
    if (!block || !['current', 'snapshot'].includes(holderOf(metadata, block))) continue;
    const { ino, level, pointer } = block;
    if (level > 0 || (ino < geometry.firstIno && ino !== ROOT_INO)) return undefined;
    const { start, end } = metadata.dat.entry(pointer)!;
    const holders = [
      ...snapshots.filter((cno) => start <= cno && cno < end),
      ...(end === Infinity ? [undefined] : []),
    ];
    if (metadata.ifile(holders[0]).held(ino)?.type === 'symlink') return undefined;
    for (const snapshot of holders) files.set(`${snapshot} ${ino}`, { snapshot, ino });
  }
  return [...files.values()];
}

/** Makes Linux read the mended blocks of one segment again. `read` runs a reader on the newest state. */
export function forgetMended(
  number: string,
  mends: ReadonlyMap<number, Buffer>,
  read: <T>(reader: (state: VolumeState) => T) => T,
  warn: (message: string) => void,
): void {
  const files = orUndefined(() => read((state) => filesWith(state, [...mends.keys()])));
  const isForgotten = (files && (files.length === 0 || forgetFiles(number, files))) || forgetEverything();
  if (!isForgotten)
    warn(
      'Linux may go on serving what it has cached of the mended blocks, until `sysctl vm.drop_caches=3` is run',
    );
}

/**
 * Writes `mends`, which were worked out from the segment of `use` after that was taken. Returns false, and writes nothing,
 * if the segment has been freed since.
 */
export function mendMounted(
  { lock, follower, kernel }: MountedVolume,
  use: SegmentUse,
  mends: ReadonlyMap<number, Buffer>,
  warn: (message: string) => void = () => {},
): boolean {
  // Only a cleaner frees a segment, and every cleaner takes this lock to do so.
  return lock.holding(() => {
    if (!follower.uses.lasts(use)) return false;
    writePastKernel(kernel.number, mends);
    follower.catchUp();
    forgetMended(kernel.number, mends, (reader) => follower.follow(reader), warn);
    return true;
  });
}
