import { fstatSync, statSync } from 'node:fs';
import { loadModule } from '../../lib/base/host/package.js';

/** As node:tty's, which takes a tenth of a short command's time to load, and so is asked only in doubt. */
export function isatty(fd: number): boolean {
  try {
    const stats = fstatSync(fd);
    if (!stats.isCharacterDevice() || stats.rdev === statSync('/dev/null').rdev) return false;
  } catch {
    // Then it is in doubt.
  }
  return loadModule<typeof import('node:tty')>('node:tty').isatty(fd);
}
