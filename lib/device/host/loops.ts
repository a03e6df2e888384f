// Any attached loop counts as mounted: the mount may be in a namespace that we cannot see, and the loop's own
// cache would hide our writes from whoever mounts it next.
import fs from 'node:fs';
import { hasErrno, LfsError } from '../../base/errors.js';
import { splitDevice } from '../../base/file-mode.js';
import { hostPath } from '../../base/names.js';
import { native } from '../../base/host/native.js';
import { attachedLoops, type Loop } from './sysfs.js';

const [F_SETSIG, F_SETLEASE, F_RDLCK] = [10, 1024, 0];
/** What breaking a lease sends. Unlike the usual SIGIO, it is ignored. */
const SIGURG = 23;

export function attachedTo(path: string, loop: Loop): LfsError {
  return new LfsError(
    'busy',
    `${path} is in use: it ${loop.backing ? 'is' : 'seems to be'} attached to ${loop.path} and may be mounted`,
    `Unmount it and detach it with \`losetup -d ${loop.path}\`.`,
  );
}

function sameStorage(left: fs.Stats | undefined, right: fs.Stats | undefined): boolean {
  if (!left || !right) return false;
  if (left.isBlockDevice() && right.isBlockDevice()) return left.rdev === right.rdev;
  return left.dev === right.dev && left.ino === right.ino;
}

/** A loop with an offset and no limit is meant to end with its partition, though it runs on over later ones. */
function covers({ offset, size, isLimited }: Loop, other: Loop): boolean {
  return other.offset >= offset && other.offset < offset + (isLimited || offset === 0 ? size : 1);
}

function loopAt(target: fs.Stats, loops: Loop[]): Loop | undefined {
  const { major, minor } = splitDevice(target.rdev);
  return target.isBlockDevice() ? loops.find((loop) => loop.number === `${major}:${minor}`) : undefined;
}

export function refuseIfAttached(path: string, target: fs.Stats): void {
  const loops = attachedLoops();
  const own = loopAt(target, loops);
  const other = loops.find(
    (loop) =>
      sameStorage(loop.backing, target) ||
      (own &&
        loop !== own &&
        sameStorage(loop.backing, own.backing) &&
        (covers(own, loop) || covers(loop, own))),
  );
  if (other) throw attachedTo(path, other);
}

/** The kernel grants no lease on a file that anything has open for writing, a loop included. */
function isOpenForWriting(path: string): boolean {
  const fcntl = native('fcntlWithNumber');
  if (!fcntl) return false;
  const fd = fs.openSync(hostPath(path), fs.constants.O_RDONLY | fs.constants.O_NONBLOCK);
  try {
    fcntl(fd, F_SETSIG, SIGURG);
    fcntl(fd, F_SETLEASE, F_RDLCK);
    return false;
  } catch (error) {
    return hasErrno(error, 'EAGAIN');
  } finally {
    fs.closeSync(fd);
  }
}

/** A loop whose backing file cannot be looked up, but which has this file's size while something holds that open. */
export function findHiddenLoop(path: string, target: fs.Stats): Loop | undefined {
  const fits = ({ backing, offset, size, isLimited }: Loop): boolean => {
    const spare = target.size - offset - size;
    return !backing && spare >= 0 && (isLimited || spare < 512);
  };
  const loop = target.isFile() ? attachedLoops().find(fits) : undefined;
  return loop && isOpenForWriting(path) ? loop : undefined;
}

/** Whether `device` is a loop that shows `file`. */
export function isLoopOf(device: string, file: string): boolean {
  const [outer, inner] = [device, file].map((path) => fs.statSync(hostPath(path), { throwIfNoEntry: false }));
  return outer !== undefined && sameStorage(loopAt(outer, attachedLoops())?.backing, inner);
}
