import { existsSync, mkdirSync, statSync } from 'node:fs';
import { dirname } from 'node:path';
import { hasErrno } from '../errors.js';
import { hostPath } from '../names.js';

/** False if it is there already. */
function makeDirectory(path: string, mode: number): boolean {
  try {
    mkdirSync(hostPath(path), mode);
    return true;
  } catch (error) {
    if (path !== '' && existsSync(hostPath(`${path}/.`))) return false;
    // A link to nowhere, such as to a disk that is not mounted, is not there rather than in the way.
    if (hasErrno(error, 'EEXIST')) statSync(hostPath(path));
    throw error;
  }
}

/**
 * Like `mkdir -p -m`. Returns the topmost directory that it made. Node's own never ends where a parent exists but takes
 * no entries, as in /proc or a directory that has been deleted.
 */
export function makeDirectories(path: string, mode = 0o777): string | undefined {
  try {
    return makeDirectory(path, mode) ? path : undefined;
  } catch (error) {
    if (!hasErrno(error, 'ENOENT') || dirname(path) === path) throw error;
  }
  const above = makeDirectories(dirname(path));
  return makeDirectory(path, mode) ? (above ?? path) : above;
}
