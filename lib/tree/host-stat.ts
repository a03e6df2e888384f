import fs from 'node:fs';
import { hasErrno } from '../base/errors.js';
import { type DeviceNumber, joinDevice, splitDevice } from '../base/file-mode.js';
import { type HostPath, hostPath } from '../base/names.js';
import { AT_FDCWD, AT_SYMLINK_NOFOLLOW, native, nativePath } from '../base/native.js';
import { NANOSECONDS } from '../base/units.js';

export interface HostStat {
  mode: number;
  uid: number;
  gid: number;
  links: number;
  size: number;
  allocated: number;
  fileSystem: number;
  ino: bigint;
  device: DeviceNumber;
  mtimeNs: bigint;
  ctimeNs: bigint;
}

/** Should a file have become a link or a pipe since it was listed, opening must neither follow nor wait. */
export const OPEN_FLAGS = fs.constants.O_RDONLY | fs.constants.O_NOFOLLOW | fs.constants.O_NONBLOCK;

const AT_EMPTY_PATH = 0x1000;
const STATX_BASIC_STATS = 0x7ff;
const result = new DataView(new ArrayBuffer(256));
const resultBytes = new Uint8Array(result.buffer);
let statxWorks = true;

/** About twice as fast as Node's stat, which builds four Dates for every call. */
function viaStatx(fd: number, path: HostPath, flags: number): HostStat | undefined {
  const statx = statxWorks ? native('statx') : null;
  if (!statx) return undefined;
  try {
    statx(fd, nativePath(path), flags, STATX_BASIC_STATS, resultBytes);
  } catch (error) {
    // Old kernels and some sandboxes refuse the call itself.
    if (!hasErrno(error, 'ENOSYS', 'EPERM')) throw error;
    statxWorks = false;
    return undefined;
  }
  const u32 = (at: number): number => result.getUint32(at, true);
  const u64 = (at: number): number => u32(at) + u32(at + 4) * 2 ** 32;
  const time = (at: number): bigint => result.getBigInt64(at, true) * NANOSECONDS + BigInt(u32(at + 8));
  return {
    mode: result.getUint16(28, true),
    uid: u32(20),
    gid: u32(24),
    links: u32(16),
    size: u64(40),
    allocated: u64(48) * 512,
    fileSystem: joinDevice({ major: u32(136), minor: u32(140) }),
    ino: result.getBigUint64(32, true),
    device: { major: u32(128), minor: u32(132) },
    mtimeNs: time(112),
    ctimeNs: time(96),
  };
}

function fromNode(stats: fs.BigIntStats): HostStat {
  return {
    mode: Number(stats.mode),
    uid: Number(stats.uid),
    gid: Number(stats.gid),
    links: Number(stats.nlink),
    size: Number(stats.size),
    allocated: Number(stats.blocks) * 512,
    fileSystem: Number(stats.dev),
    ino: BigInt.asUintN(64, stats.ino),
    device: splitDevice(Number(stats.rdev)),
    mtimeNs: stats.mtimeNs,
    ctimeNs: stats.ctimeNs,
  };
}

export function statLink(path: HostPath): HostStat {
  return viaStatx(AT_FDCWD, path, AT_SYMLINK_NOFOLLOW) ?? fromNode(fs.lstatSync(path, { bigint: true }));
}

export function statFollowing(path: HostPath): HostStat {
  return viaStatx(AT_FDCWD, path, 0) ?? fromNode(fs.statSync(path, { bigint: true }));
}

export function statOpen(fd: number): HostStat {
  return viaStatx(fd, '', AT_EMPTY_PATH) ?? fromNode(fs.fstatSync(fd, { bigint: true }));
}

export function identityOf(stat: HostStat): string {
  return `${stat.fileSystem}:${stat.ino}`;
}

/** The `id` that a host tree gives the file at `path`, if there is one. */
export function hostIdentity(path: string): string | undefined {
  try {
    return identityOf(statFollowing(hostPath(path)));
  } catch {
    return undefined;
  }
}

/** Whether a file has extended attributes or ACLs, as far as can be told. */
export function hasAttributes(file: HostPath | number): boolean {
  try {
    const size =
      typeof file === 'number'
        ? native('flistxattr')?.(file, null, 0)
        : native('llistxattr')?.(nativePath(file), null, 0);
    return (size ?? 0) > 0;
  } catch {
    return false;
  }
}
