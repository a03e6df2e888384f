// What Linux says of its block devices. Elsewhere these find nothing.
import fs from 'node:fs';
import { splitDevice } from '../../base/file-mode.js';

function readAttribute(path: string): string | undefined {
  try {
    return fs.readFileSync(path, 'utf8').replace(/\n$/, '');
  } catch {
    return undefined;
  }
}

function folderOf(device: fs.Stats): string {
  const { major, minor } = splitDevice(device.rdev);
  return `/sys/dev/block/${major}:${minor}`;
}

export function sectorSizeOf(device: fs.Stats): number {
  const folder = folderOf(device);
  const size =
    readAttribute(`${folder}/queue/logical_block_size`) ??
    readAttribute(`${folder}/../queue/logical_block_size`);
  return Number(size ?? 512);
}

export interface Loop {
  path: string;
  /** Major and minor, as `7:0`. */
  number: string;
  /** The bytes of the backing file that it shows. */
  offset: number;
  size: number;
  isLimited: boolean;
  /** Undefined if its name leads nowhere from here, as in a container, or once that name has been removed. */
  backing: fs.Stats | undefined;
}

function backingOf(folder: string): fs.Stats | undefined {
  try {
    return fs.statSync(fs.readFileSync(`${folder}/loop/backing_file`).subarray(0, -1));
  } catch {
    return undefined;
  }
}

export function attachedLoops(): Loop[] {
  const names = fs.existsSync('/sys/block') ? fs.readdirSync('/sys/block') : [];
  return names.flatMap((name) => {
    const folder = `/sys/block/${name}`;
    const offset = name.startsWith('loop') ? readAttribute(`${folder}/loop/offset`) : undefined;
    if (offset === undefined) return [];
    return {
      path: `/dev/${name}`,
      number: readAttribute(`${folder}/dev`) ?? '',
      offset: Number(offset),
      size: Number(readAttribute(`${folder}/size`)) * 512,
      isLimited: Number(readAttribute(`${folder}/loop/sizelimit`)) > 0,
      backing: backingOf(folder),
    };
  });
}
