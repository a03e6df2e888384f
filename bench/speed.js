// Each job beside its peer, on the Linux source tree, which is unpacked at `tree`.
import { LFS, race, raceAll, sh } from './measure.js';

const WARM = 'tar -c tree | wc -c';
const synced = (command) => `sh -c '${command} && sync new.img'`;
const needExt4 = () => sh('[ -e ext4.img ] || mke2fs -qt ext4 -d tree ext4.img 2G');
const needVolume = () => sh(`[ -e volume.img ] || ${LFS} mkfs -q volume.img --from tree --size 4G`);

function raceScrub(image, rounds) {
  const { segments, cleanSegments } = JSON.parse(sh(`${LFS} info ${image} --json`));
  return race({
    // From the disk, as a scrub is: this drops the file from the page cache.
    before: `dd if=${image} iflag=nocache count=0 status=none`,
    ours: `${LFS} fsck -n --scrub ${image}`,
    theirs: `dd if=${image} bs=8M count=${segments - cleanSegments} status=none`,
    rounds,
  });
}

export const jobs = {
  // lfs keeps both cores busy: a third goes to reading the source, a fifth to V8's compiler, and a sixth to sealing and copying.
  // The disk idles while the source is measured, since nothing is written until it is known to fit.
  mkfs: {
    limitMiB: 300,
    // Each side ends with its output on the disk. lfs and mke2fs see to that themselves.
    run: () =>
      raceAll({
        before: `rm -f new.img; ${WARM}`,
        ours: `${LFS} mkfs -q new.img --from tree`,
        peers: [
          { peer: 'tar c and sync', limit: 1.8, command: synced('tar -cf new.img tree') },
          { peer: 'mke2fs -d', limit: 1, command: 'mke2fs -qt ext4 -d tree new.img 2G' },
          { peer: 'mkfs.erofs', command: synced('mkfs.erofs --quiet new.img tree') },
          {
            peer: 'mksquashfs, not compressing',
            command: synced('mksquashfs tree new.img -quiet -no-progress -noI -noD -noF -noX -no-duplicates'),
          },
        ],
        rounds: 5,
      }),
  },
  // Looking at the host's files is a third of the processor's time, and V8's compiler a fifth.
  sync: {
    peer: 'rsync -a',
    limit: 1.4,
    run() {
      needVolume();
      sh('rsync -a tree/ mirror/');
      const result = race({
        before: 'du -s tree mirror',
        ours: `${LFS} sync -q volume.img tree`,
        theirs: 'rsync -a tree/ mirror/',
        rounds: 7,
      });
      sh(`rm -r mirror; ${LFS} sync volume.img tree | grep 'Nothing has changed'`);
      return result;
    },
  },
  snapshot: {
    peer: 'an empty volume',
    limit: 1.3,
    run() {
      needVolume();
      sh(`${LFS} mkfs -qf empty.img --size 4G`);
      return race({
        ours: `${LFS} snapshot create volume.img`,
        theirs: `${LFS} snapshot create empty.img`,
        rounds: 15,
      });
    },
  },
  // Two thirds of it are Node's start and code that V8 has not compiled yet.
  fsck: {
    run() {
      needVolume();
      needExt4();
      sh(`truncate -s 3G f2fs.img btrfs.img; mkfs.btrfs -q --rootdir tree btrfs.img
        mkfs.f2fs -q f2fs.img; sload.f2fs -f tree f2fs.img >/dev/null || [ $? = 1 ]`);
      const ours = `${LFS} fsck -fn volume.img`;
      const peers = [
        { peer: 'btrfs check', limit: 1, command: 'btrfs check btrfs.img' },
        { peer: 'fsck.f2fs -f', limit: 0.6, command: 'fsck.f2fs -f f2fs.img' },
        { peer: 'e2fsck -fn', command: 'e2fsck -fn ext4.img' },
      ];
      const before = [ours, ...peers.map(({ command }) => command)].join('; ');
      const rows = raceAll({ before, ours, peers, rounds: 7 });
      sh('rm f2fs.img btrfs.img');
      return rows;
    },
  },
  // The scan waits for the check, since side by side they would make a hard disk seek. Both are bound by the processor, so
  // the ratio rises with the speed of the disk.
  scrub: { peer: 'dd', limit: 3.5, run: () => (needVolume(), raceScrub('volume.img', 9)) },
  // With few files the check costs next to nothing, which leaves the speed of the scan.
  'scrub-large': {
    peer: 'dd',
    limit: 1.5,
    run() {
      sh(`mkdir large; head -c 8G <(yes) >large/file; ${LFS} mkfs -q large.img --from large; rm -r large`);
      const result = raceScrub('large.img', 5);
      sh('rm large.img');
      return result;
    },
  },
  // Most of it is the host's file system. Verifying adds about 0.3 s, and debugfs verifies nothing.
  extract: {
    run() {
      needVolume();
      needExt4();
      sh('tar -C tree -cf tree.tar .');
      const result = raceAll({
        before: 'rm -rf out; mkdir out; cat volume.img ext4.img tree.tar | wc -c',
        ours: `${LFS} extract -q volume.img out`,
        peers: [
          { peer: 'tar x', limit: 1.3, command: 'tar -xf tree.tar -C out' },
          { peer: 'debugfs rdump', limit: 1.1, command: 'debugfs -R "rdump / out" ext4.img' },
        ],
        rounds: 5,
      });
      sh('rm tree.tar');
      const listing = (root) => `<(cd ${root}; find . -printf '%p %y %m %U %G %T@ %n %l\\n' | sort)`;
      sh(
        `rm -rf out; ${LFS} extract -q volume.img out; diff -r --no-dereference tree out; diff ${listing('tree')} ${listing('out')}; rm -rf out`,
      );
      console.error('The extracted tree is identical to the source.');
      return result;
    },
  },
  info: {
    peer: 'node -e 0',
    limit: 2.5,
    run: () => (
      needVolume(),
      race({ ours: `${LFS} info volume.img`, theirs: `${process.execPath} -e 0`, rounds: 31 })
    ),
  },
};
