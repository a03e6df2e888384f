import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { spawnSync } from 'node:child_process';
import { afterAll } from 'vitest';

const root = fs.mkdtempSync(join(tmpdir(), 'lfs-test-'));
fs.chmodSync(root, 0o755);
let count = 0;

// Not fs.rm, which gives up on read-only directories and on paths past PATH_MAX.
afterAll(() => void spawnSync('sh', ['-c', 'chmod -R u+rwx "$0"; rm -rf "$0"', root]));

/** A path at which nothing exists yet. */
export const scratchPath = (name = 'image') => join(root, `${count++}-${name}`);

export function scratchDirectory() {
  const path = scratchPath('directory');
  fs.mkdirSync(path);
  return path;
}

export function scratchFile(content, name = 'file') {
  const path = scratchPath(name);
  fs.writeFileSync(path, content);
  return path;
}
