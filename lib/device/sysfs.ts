// What Linux says of its block devices. Elsewhere these find nothing.
import fs from 'node:fs';
import { splitDevice } from '../base/file-mode.js';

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
  offset: number;
  backing: fs.Stats;
}

export function attachedLoops(): Loop[] {
  const names = fs.existsSync('/sys/block') ? fs.readdirSync('/sys/block') : [];
  return names.flatMap((name) => {
    const folder = `/sys/block/${name}`;
    const file = name.startsWith('loop') && readAttribute(`${folder}/loop/backing_file`);
    if (!file) return [];
    try {
      const number = readAttribute(`${folder}/dev`) ?? '';
      const offset = Number(readAttribute(`${folder}/loop/offset`));
      return [{ path: `/dev/${name}`, number, offset, backing: fs.statSync(file) }];
    } catch {
      return [];
    }
  });
}
