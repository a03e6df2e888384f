import fs from 'node:fs';
import { encodeName, hasRawBytes } from '../base/names.js';

export type HostPath = string | Buffer;

/** PATH_MAX is 4096 bytes, and a UTF-16 unit takes up to three. */
const SAFE_UNITS = 1300;
const SAFE_BYTES = 4000;

export function hostPath(path: string): HostPath {
  return hasRawBytes(path) ? encodeName(path) : path;
}

/** Calls `use` with a path that the kernel accepts, however long `path` is. */
export function atHostPath<T>(path: string, use: (path: HostPath) => T): T {
  if (path.length <= SAFE_UNITS) return use(hostPath(path));
  // Node has no openat, but /proc/self/fd/N/rest does the same.
  let rest = encodeName(path);
  let prefix = Buffer.alloc(0);
  let fd: number | undefined;
  try {
    for (let cut; rest.length > SAFE_BYTES && (cut = rest.lastIndexOf('/', SAFE_BYTES)) > 0;) {
      const next = fs.openSync(Buffer.concat([prefix, rest.subarray(0, cut)]), fs.constants.O_DIRECTORY);
      if (fd !== undefined) fs.closeSync(fd);
      prefix = Buffer.from(`/proc/self/fd/${(fd = next)}/`);
      rest = rest.subarray(cut + 1);
    }
    return use(Buffer.concat([prefix, rest]));
  } finally {
    if (fd !== undefined) fs.closeSync(fd);
  }
}
