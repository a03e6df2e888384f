// Whether Linux has a device mounted, and how.
import fs from 'node:fs';
import { hasErrno } from '../../base/errors.js';
import { splitDevice } from '../../base/file-mode.js';
import { hostPath } from '../../base/names.js';

export interface Mount {
  directory: string;
  /** The file system itself, and so every mount of it. */
  isReadOnly: boolean;
  isRoot: boolean;
}

function readMountTable(): string | undefined {
  try {
    return fs.readFileSync('/proc/self/mountinfo', 'utf8');
  } catch {
    return undefined;
  }
}

/** Early in a boot there may be no /proc. A read-only view can hide a writable mount, so it is not taken for a root. */
function rootMountOf(device: fs.Stats): Mount | undefined {
  if (fs.statSync('/').dev !== device.rdev) return undefined;
  try {
    fs.accessSync('/', fs.constants.W_OK);
  } catch (error) {
    if (hasErrno(error, 'EROFS')) return { directory: '/', isReadOnly: true, isRoot: false };
  }
  return { directory: '/', isReadOnly: false, isRoot: false };
}

/** `table` is in the form of /proc/self/mountinfo, and `number` is major and minor, as `8:1`. */
export function findMount(table: string, number: string): Mount | undefined {
  const mounts = table.split('\n').flatMap((line) => {
    const fields = line.split(' ');
    if (fields[2] !== number) return [];
    const directory = fields[4]!.replace(/\\([0-7]{3})/g, (_, code: string) =>
      String.fromCharCode(parseInt(code, 8)),
    );
    return { directory, isReadOnly: /^ro(,|$)/.test(fields.at(-1)!), isRoot: directory === '/' };
  });
  return mounts.find(({ isRoot }) => isRoot) ?? mounts[0];
}

/** Undefined unless `path` is a block device that is mounted where this process can see it. */
export function mountOf(path: string): Mount | undefined {
  if (!fs.existsSync(hostPath(path))) return undefined;
  const stats = fs.statSync(hostPath(path));
  if (!stats.isBlockDevice()) return undefined;
  const table = readMountTable();
  const { major, minor } = splitDevice(stats.rdev);
  return table === undefined ? rootMountOf(stats) : findMount(table, `${major}:${minor}`);
}
