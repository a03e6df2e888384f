// Packs this project's own sources into a volume, looks inside, and takes them out again.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const root = fileURLToPath(new URL('..', import.meta.url));
const cwd = fs.mkdtempSync(join(tmpdir(), 'lfs-demo-'));
process.on('exit', () => fs.rmSync(cwd, { recursive: true }));

function show(line) {
  console.log(`\n$ ${line}`);
  const [program, ...args] = line.split(' ');
  const command =
    program === 'lfs' ? [process.execPath, [join(root, 'bin/run.js'), ...args]] : [program, args];
  if (spawnSync(...command, { cwd, stdio: 'inherit' }).status !== 0) process.exit(1);
}

for (const folder of ['commands', 'lib', 'man'])
  fs.cpSync(join(root, folder), join(cwd, 'files', folder), { recursive: true });
show('lfs mkfs disk.img --from files -L demo');
show('lfs info disk.img');
show('lfs ls disk.img -l /lib');
show('lfs dump disk.img cpfile dir=2');
show('lfs extract disk.img copy');
show('diff -r files copy');
console.log('\nThe copy is identical. Linux mounts such an image with: sudo mount -o loop disk.img /mnt');
