// Whether Linux has a device mounted, and how.
import fs from 'node:fs';
import { hasErrno, LfsError, unlessThrowing } from '../../base/errors.js';
import { decodeName, hostPath } from '../../base/names.js';
import type { DeviceMount } from '../block-device.js';
import { nameOf, nilfsDevices, numberOf } from './sysfs.js';

const NILFS_MAGIC = 0x3434;

export interface Mount extends DeviceMount {
  directory: string;
  /** The directory of the file system that shows there. It is `/` unless a part was bound. */
  top: string;
  type?: string;
  /** What was given as the device. */
  source?: string;
  /** The checkpoint that it shows, if that is not the current state. */
  snapshot?: number;
  /** This mount alone. `isReadOnly` goes for the file system itself, and so for every mount of it. */
  isViewReadOnly: boolean;
  isRoot: boolean;
}

const unescapeField = (field: string): string =>
  field.replace(/\\([0-7]{3})/g, (_, code: string) => String.fromCharCode(parseInt(code, 8)));

/** A line of /proc/self/mountinfo. */
function parseMount(line: string): Mount {
  const [ofMount, ofFileSystem] = line.split(' - ').map((half) => half.split(' ').map(unescapeField));
  const [, , number = '', top = '/', directory = '', viewOptions = ''] = ofMount!;
  const [type, source, options = ''] = ofFileSystem ?? [];
  const snapshot = /,cp=(\d+)/.exec(options)?.[1];
  const [isReadOnly, isViewReadOnly] = [/^ro(,|$)/.test(options), /^ro(,|$)/.test(viewOptions)];
  return {
    number,
    directory,
    top,
    type,
    source,
    snapshot: snapshot ? Number(snapshot) : undefined,
    isReadOnly,
    isViewReadOnly,
    isRoot: directory === '/',
  };
}

/** In the order in which they were made. Undefined if there is no /proc. */
function readMountTable(): Mount[] | undefined {
  const table = unlessThrowing(() => fs.readFileSync('/proc/self/mountinfo'));
  return table && decodeName(table).split('\n').filter(Boolean).map(parseMount);
}

/** Early in a boot there may be no /proc. A read-only view can hide a writable mount, so it is not taken for a root. */
function rootMount(): Mount {
  let isReadOnly = false;
  try {
    fs.accessSync('/', fs.constants.W_OK);
  } catch (error) {
    isReadOnly = hasErrno(error, 'EROFS');
  }
  const number = numberOf(fs.statSync('/').dev);
  return { number, directory: '/', top: '/', isReadOnly, isViewReadOnly: isReadOnly, isRoot: false };
}

/** The mounts that this process can see. */
export function mountsOfDevice(number: string, table = readMountTable() ?? []): Mount[] {
  return table.filter((mount) => mount.number === number);
}

const chiefOf = (mounts: Mount[]): Mount | undefined =>
  mounts.find(({ isRoot }) => isRoot) ?? mounts.find(({ snapshot }) => !snapshot) ?? mounts[0];

/** Undefined unless `path` is a block device that is mounted where this process can see it, or a mount point of a volume. */
export function mountOf(path: string): Mount | undefined {
  if (!fs.existsSync(hostPath(path))) return undefined;
  const stats = fs.statSync(hostPath(path));
  if (stats.isDirectory()) return isNilfsMountPoint(path) ? nilfsMountAround(path) : undefined;
  if (!stats.isBlockDevice()) return undefined;
  const table = readMountTable();
  if (table) return chiefOf(mountsOfDevice(numberOf(stats.rdev), table));
  return fs.statSync('/').dev === stats.rdev ? rootMount() : undefined;
}

/** By device number, every NILFS2 volume that is mounted. One in another namespace is taken to be writable. */
export function nilfsMounts(): Map<string, DeviceMount> {
  const mounts = new Map<string, DeviceMount>();
  for (const number of nilfsDevices().keys()) mounts.set(number, { number, isReadOnly: false });
  const table = readMountTable();
  if (!table && process.platform === 'linux' && fs.statfsSync('/').type === NILFS_MAGIC)
    mounts.set(rootMount().number, rootMount());
  for (const { number, type } of table ?? [])
    if (type === 'nilfs2') mounts.set(number, chiefOf(mountsOfDevice(number, table))!);
  return mounts;
}

const realPathOf = (path: string): string =>
  decodeName(fs.realpathSync.native(hostPath(path), { encoding: 'buffer' }));

/** The mount of a NILFS2 volume that `directory` lies in, if it does. */
function nilfsMountAround(directory: string): Mount | undefined {
  const path = `${realPathOf(directory)}/`;
  return mountsOfDevice(numberOf(fs.statSync(hostPath(directory)).dev))
    .filter((mount) => mount.type === 'nilfs2' && (mount.isRoot || path.startsWith(`${mount.directory}/`)))
    .sort((left, right) => left.directory.length - right.directory.length)
    .at(-1);
}

export const isNilfsMountPoint = (path: string): boolean =>
  unlessThrowing(() => nilfsMountAround(path)?.directory === realPathOf(path)) ?? false;

/** The file in /dev, or elsewhere, of a block device that is mounted. */
export function deviceFileOf(number: string): string | undefined {
  const isIt = (path: string | undefined): boolean => {
    const stats = path === undefined ? path : unlessThrowing(() => fs.statSync(hostPath(path)));
    return stats !== undefined && stats.isBlockDevice() && numberOf(stats.rdev) === number;
  };
  const sources = mountsOfDevice(number).map(({ source }) => source);
  return [...sources, `/dev/${nameOf(number)}`, `/dev/block/${number}`].find(isIt);
}

/** The device of the volume that is mounted at `directory`. Undefined if that is not in a NILFS2 volume at all. */
export function deviceMountedAt(directory: string): string | undefined {
  const mount = nilfsMountAround(directory);
  if (!mount) return undefined;
  const { number, snapshot } = mount;
  const device = deviceFileOf(number);
  if (!device)
    throw new LfsError(
      'not-found',
      `${directory} is mounted from device ${number}, which has no file in /dev here`,
      'lfs reads the device itself. Run the command outside the container or sandbox, or let that have the device.',
    );
  if (snapshot)
    throw new LfsError(
      'not-a-volume',
      `${directory} is a mounted snapshot of ${device}`,
      `Give ${device}, and choose the snapshot with --at ${snapshot}.`,
    );
  if (!isNilfsMountPoint(directory))
    throw new LfsError(
      'not-a-volume',
      `${directory} is a directory in the volume that is mounted at ${mount.directory}`,
      `IMAGE is the whole volume, so give ${mount.directory}. Check the order of the arguments too.`,
    );
  return device;
}
