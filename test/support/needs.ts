// What some tests need of the machine. Without it they skip, unless LFS_REQUIRE is set.
import { spawnSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { homedir } from 'node:os';
import { join, resolve } from 'node:path';

process.env.PATH += ':/usr/sbin:/sbin';

export const hasProgram = (...names) =>
  names.every((name) => spawnSync('sh', ['-c', `command -v ${name}`]).status === 0);

export const corpusRoot = process.env.LFS_CORPUS && resolve(process.env.LFS_CORPUS);
export const qemuKernel = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'lfs-test-kernel');
export const isRoot = process.geteuid?.() === 0;

const guestTools = hasProgram('nilfs_cleanerd', 'python3');
export const hasUml = guestTools && hasProgram('linux.uml');
export const hasQemu =
  guestTools && hasProgram('qemu-system-x86_64') && existsSync(join(qemuKernel, 'initrd'));

export const has = {
  kernel: hasUml || hasQemu,
  newKernel: hasQemu,
  corpus: Boolean(corpusRoot) && existsSync(join(corpusRoot, 'corpus')) && hasProgram('xz'),
  tools: hasProgram(
    'mandoc',
    'sfdisk',
    'mke2fs',
    'tar',
    'setfattr',
    'script',
    'zsh',
    'fish',
    'rsync',
    'setfacl',
    'fsck',
  ),
  loop: isRoot && existsSync('/dev/loop-control') && hasProgram('losetup', 'mke2fs'),
};

export const WHY = {
  kernel: 'kernel tests (they need user-mode-linux, nilfs-tools and python3)',
  newKernel: 'Linux 6.12 tests (run test/support/fetch-kernel.sh)',
  corpus: 'corpus tests (set LFS_CORPUS)',
  tools:
    'tests against other tools (mandoc, sfdisk, mke2fs, tar, setfattr, script, zsh, fish, rsync, setfacl, fsck)',
  loop: 'loop device tests (they need root)',
};
