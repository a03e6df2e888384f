// The Linux tree on each kind of volume. Each is made once in a run, and returns its path.
import { once, underLinux } from '../large/volumes.js';
import { LFS, sh, work } from '../measure.js';

export const byLfs = () => once('cold-lfs.img', (path) => sh(`${LFS} mkfs -q ${path} --from tree --size 4G`));

export const ext4 = () => once('cold-ext4.img', (path) => sh(`mke2fs -qt ext4 -d tree ${path} 2G`));

export const btrfs = () =>
  once('cold-btrfs.img', (path) => sh(`truncate -s 3G ${path}; mkfs.btrfs -q --rootdir tree ${path}`));

/** tar takes the files in the order of the host's directories, which is not that of their names. */
export const byLinux = () =>
  once('cold-linux.img', async (path) => {
    sh(`tar -C tree -cf cold.tar .; truncate -s 4G ${path}; mkfs.nilfs2 -q ${path}`);
    await underLinux(path, `attach; tar -xf ${work}/cold.tar -C $MNT`, '', 'detach');
    sh('rm cold.tar');
  });

const AGEING = `import os, random, shutil
files = sorted(os.path.join(top, name) for top, _, names in os.walk(".") for name in names)
files = [path for path in files if not os.path.islink(path)]
pick = random.Random(1)
for commit in range(400):
    for path in pick.sample(files, 25):
        shutil.copy2(path, path + "~")
        os.rename(path + "~", path)
    os.sync()`;

/** Linux has replaced 10,000 files, as an editor does, in 400 commits between two snapshots. That scatters the inodes, the directories and the DAT. */
export const aged = () =>
  once('cold-aged.img', async (path) => {
    sh(`cp --sparse=always ${await byLinux()} ${path}; ${LFS} snapshot create ${path} before`);
    await underLinux(path, 'attach', AGEING, 'detach');
    sh(`${LFS} snapshot create ${path} after`);
  });
