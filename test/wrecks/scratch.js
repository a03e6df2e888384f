import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

const MEMORY = '/dev/shm';

/** A directory that goes at exit. It is in memory if there is room, because salvage flushes its whole file system. */
export function quickScratch() {
  const { bavail = 0, bsize = 0 } = fs.existsSync(MEMORY) ? fs.statfsSync(MEMORY) : {};
  const path = fs.mkdtempSync(join(bavail * bsize > 2 ** 32 ? MEMORY : tmpdir(), 'lfs-wrecks-'));
  process.on('exit', () => spawnSync('rm', ['-rf', path]));
  for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
  return path;
}
