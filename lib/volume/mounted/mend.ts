// The one write past the kernel: bytes that a checksum proves, put back where they were.
import fs from 'node:fs';
import { PAGE, writeFully } from '../../base/bytes.js';
import { hasErrno, hostError, LfsError, onHost, orUndefined } from '../../base/errors.js';
import { roundUp } from '../../base/units.js';
import { deviceFileOf } from '../../device/host/mounts.js';
import { alignedMemory } from '../../device/host/write-behind.js';
import { LenientDevice } from '../../device/lenient-device.js';
import { ROOT_INO } from '../../format/inode.js';
import { type CachedFile, forgetEverything, forgetFiles } from '../../kernel/page-cache.js';
import { blockInRun } from '../../log/block-list.js';
import { logEnd, LogReader } from '../../log/log-reader.js';
import { holderOf } from '../../metadata/liveness.js';
import type { VolumeState } from '../state.js';
import type { MountedVolume } from './mounted-volume.js';
import type { SegmentUse } from './segment-uses.js';

const { O_WRONLY, O_DIRECT } = fs.constants;

/** The right content of blocks, by address. */
type Mends = ReadonlyMap<number, Buffer>;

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

function writeDirectly(fd: number, mends: Mends): void {
  let aligned: Buffer | undefined;
  for (const [address, block] of mends) {
    aligned ??= Buffer.from(alignedMemory(roundUp(block.length, PAGE)), 0, block.length);
    block.copy(aligned);
    writeFully(fd, aligned, address * block.length);
  }
  fs.fdatasyncSync(fd);
}

/** The files that Linux may have cached with these blocks. Undefined if one of them is in use, and is not a file's data. */
function filesWith({ metadata, device, geometry }: VolumeState, mends: Mends): CachedFile[] | undefined {
  const files = new Map<string, CachedFile>();
  const snapshots = Array.from(metadata.cpfile.snapshots(), ({ cno }) => cno);
  const addresses = [...mends.keys()];
  const mended = new LenientDevice(device);
  for (const [address, block] of mends) mended.defects.mend(address * block.length, block);
  const reader = new LogReader(mended, geometry);
  const logs = [...reader.logsOf(geometry.segmentOf(addresses[0]!))];
  const lists = logs.flatMap((log) =>
    addresses.some((at) => at >= log.start && at < logEnd(log)) ? reader.blockList(log) : [],
  );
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

/**
 * Writes blocks of one segment, which nothing may free meanwhile, and makes Linux read them again. `number` is that of the mounted
 * device, and `read` runs a reader on its newest state.
 */
export function writePastKernel(
  number: string,
  mends: Mends,
  read: <T>(reader: (state: VolumeState) => T) => T,
  warn: (message: string) => void,
): void {
  const fd = openMounted(number);
  try {
    const files = orUndefined(() => read((state) => filesWith(state, mends)));
    const forget = (): boolean =>
      (files && (files.length === 0 || forgetFiles(number, files))) || forgetEverything();
    // Once the disk is right, no later scrub would know that the cache is not. So a kill must find it empty already.
    forget();
    onHost(`write to ${deviceFileOf(number)}`, () => writeDirectly(fd, mends));
    if (!forget())
      warn(
        'Linux may go on serving what it has cached of the mended blocks, until `sysctl vm.drop_caches=3` is run',
      );
  } finally {
    fs.closeSync(fd);
  }
}

/**
 * Writes `mends`, which were worked out from the segment of `use` after that was taken. Returns false, and writes nothing,
 * if the segment has been freed since.
 */
export function mendMounted(
  { lock, follower, kernel }: MountedVolume,
  use: SegmentUse,
  mends: Mends,
  warn: (message: string) => void,
): boolean {
  // Only a cleaner frees a segment, and every cleaner takes this lock to do so.
  return lock.holding(() => {
    if (!follower.uses.lasts(use)) return false;
    follower.catchUp();
    writePastKernel(kernel.number, mends, (reader) => follower.follow(reader), warn);
    follower.catchUp();
    return true;
  });
}
