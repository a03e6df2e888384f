import { fstatSync, statSync } from 'node:fs';
import { createRequire } from 'node:module';

/** As node:tty's, which takes a tenth of a short command's time to load, and so is asked only in doubt. */
export function isatty(fd: number): boolean {
  try {
    const stats = fstatSync(fd);
    if (!stats.isCharacterDevice() || stats.rdev === statSync('/dev/null').rdev) return false;
  } catch {
    // Then it is in doubt.
  }
  return (createRequire(import.meta.url)('node:tty') as typeof import('node:tty')).isatty(fd);
}
