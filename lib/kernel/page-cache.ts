// Making Linux forget what it has cached of a mounted volume. Pages that a program has mapped or changed stay.
import fs from 'node:fs';
import { hasErrno, unlessThrowing } from '../base/errors.js';
import { native } from '../base/host/native.js';
import { hostPath } from '../base/names.js';
import { adviseCache } from '../device/host/cache.js';
import { mountsOfDevice } from '../device/host/mounts.js';
import { numberOf } from '../device/host/sysfs.js';
import { Struct, u32, u64 } from '../format/struct.js';

const { O_RDONLY, O_DIRECTORY } = fs.constants;
const O_PATH = 0o10000000;
/** What /proc/sys/vm/drop_caches takes. Inodes hold on to blocks of the ifile, so they go first. */
const [DROP_INODES, DROP_PAGES] = ['2', '1'];

/** A struct file_handle, with what the NILFS2 driver puts in it. Checkpoint 0 is the volume as it is now. */
const FileHandle = new Struct(28, {
  bytes: u32(0),
  type: u32(4),
  cno: u64(8),
  ino: u64(16),
  generation: u32(24),
});
const HANDLE = { bytes: FileHandle.size - FileHandle.fields.cno.offset, type: 0x61 };

/** A regular file or a directory of the volume as it is now, or of a snapshot. */
export interface CachedFile {
  snapshot?: number;
  ino: number;
}

function closing<T>(fd: number, use: (fd: number) => T): T {
  try {
    return use(fd);
  } finally {
    fs.closeSync(fd);
  }
}

/** Opening it by its number needs no path, and finds it in whichever namespace it is mounted. */
function forgetFile(mountFd: number, { snapshot = 0, ino }: CachedFile): void {
  const handle = FileHandle.encode({ ...HANDLE, cno: snapshot, ino });
  try {
    closing(Number(native('openByHandle')!(mountFd, handle, O_PATH)), (pathFd) => {
      // The number may have gone to a device or a pipe since, and opening those has effects.
      const stats = fs.fstatSync(pathFd);
      if (!stats.isFile() && !stats.isDirectory()) return;
      closing(fs.openSync(`/proc/self/fd/${pathFd}`, O_RDONLY), (fd) => adviseCache(fd, 'drop', 0, 0));
    });
  } catch (error) {
    // The snapshot is not mounted, or the file has been deleted.
    if (!hasErrno(error, 'ESTALE')) throw error;
  }
}

/** `number` is that of the mounted device. Returns whether it could be done. */
export function forgetFiles(number: string, files: readonly CachedFile[]): boolean {
  const forgetThrough = (fd: number): boolean => {
    if (numberOf(fs.fstatSync(fd).dev) !== number) return false;
    for (const file of files) forgetFile(fd, file);
    return true;
  };
  return mountsOfDevice(number).some(({ directory }) =>
    unlessThrowing(() => closing(fs.openSync(hostPath(directory), O_RDONLY | O_DIRECTORY), forgetThrough)),
  );
}

/** For what is no file's data, there is no finer way than to drop the clean pages of all file systems. Linux logs that. */
export function forgetEverything(): boolean {
  const drop = (): boolean => {
    for (const what of [DROP_INODES, DROP_PAGES]) fs.writeFileSync('/proc/sys/vm/drop_caches', what);
    return true;
  };
  return unlessThrowing(drop) ?? false;
}
