// What each job costs on a hard disk with nothing cached, by the model in hard-disk.js. The limits are the targets.
import { execFileSync } from 'node:child_process';
import { join } from 'node:path';
import { capped } from '../large/cgroup.js';
import { scattered } from '../large/volumes.js';
import { env, LFS, race, sh, work } from '../measure.js';
import { BYTES_PER_SECOND } from './hard-disk.js';
import { aged, btrfs, byLfs, byLinux, ext4 } from './volumes.js';

const format = (seconds) => `${seconds.toFixed(1)} s`;

/** In `command`, the image is called `disk`. */
function coldSeconds(image, command, expectedStatus = 0) {
  const serve = [join(import.meta.dirname, 'serve.js'), image, join(work, 'disk'), command];
  const output = execFileSync(process.execPath, serve, { cwd: work, env, stdio: 'pipe' });
  const { seconds, status } = JSON.parse(output);
  if (status !== expectedStatus) throw new Error(`\`${command}\` has ended with status ${status}.`);
  return seconds;
}

function usedBytes(image) {
  const { segments, cleanSegments, blocksPerSegment, blockSize } = JSON.parse(
    sh(`${LFS} info ${image} --json`),
  );
  return (segments - cleanSegments) * blocksPerSegment * blockSize;
}

/** The peers, as a name and a time. A sweep reads all that a volume has in use, from one end to the other. */
const sweep = (image) => ['a sweep', usedBytes(image) / BYTES_PER_SECOND];
const oneSecond = ['1 s', 1];

function row(what, seconds, [peer, theirs], limit) {
  return {
    ours: format(seconds),
    peer: `${what}: ${peer}`,
    theirs: format(theirs),
    ratio: seconds / theirs,
    limit,
  };
}

/** Each has its command, and its limits on a volume by lfs and on one by Linux. Those are in sweeps, or else a peer's own time. */
const MAIN_JOBS = {
  'fsck -fn': ['fsck -fn disk', 'e2fsck', 1.5],
  'fsck -n --scrub': ['fsck -n --scrub disk', 1.5, 2.2],
  scrub: ['scrub disk', 1.5, 2.2],
  'extract --tar': ['extract disk --tar -', 1.5, 2.5],
  'sync, nothing changed': ['sync disk tree', 'e2fsck', 1.5],
  'ls -R': ['ls -R disk', 'e2fsck', 1.5],
  find: ['find disk no-such-name', 'e2fsck', 1.5],
  info: ['info disk', 'second', 'second'],
};

/** A copy that `sync` has run on once. It notes the sources' change times then, which Linux's own copy lacks. */
function synced(image) {
  sh(`cp --sparse=always ${image} copy.img; ${LFS} sync -q copy.img tree`);
  return join(work, 'copy.img');
}

// Under the cap, Node leaves the host's cache about 50 MiB. The data of `extract` then pushes out the directories and inodes that
// were fetched ahead, and each is sought again. On Linux's volume, where they lie apart, that is half of the job's time.
async function mainJobs({ underCap }) {
  const peers = { e2fsck: ['e2fsck -fn', coldSeconds(await ext4(), 'e2fsck -fn disk')], second: oneSecond };
  const volumes = { lfs: await byLfs(), Linux: await byLinux() };
  const rows = [];
  for (const [name, [command, ...limits]] of Object.entries(MAIN_JOBS)) {
    for (const [side, [writer, original]] of Object.entries(volumes).entries()) {
      const image = command.startsWith('sync') ? synced(original) : original;
      const prefix = underCap ? capped(Math.floor(usedBytes(image) / 10)) : '';
      const seconds = coldSeconds(image, `${prefix} ${LFS} ${command}`);
      const [what, peer] = [`${name}, by ${writer}`, peers[limits[side]]];
      rows.push(row(what, seconds, peer ?? sweep(image), peer ? 1 : limits[side]));
      if (name === 'fsck -fn' && !underCap)
        rows.push(row(what, seconds, ['btrfs check', coldSeconds(await btrfs(), 'btrfs check disk')]));
    }
  }
  sh('rm copy.img');
  return rows;
}

/** Each has its command, and what is done to a copy of the volume first. */
const OTHER_JOBS = {
  'fsck -fn': ['fsck -fn disk'],
  'ls -R': ['ls -R disk'],
  find: ['find disk no-such-name'],
  'extract --tar': ['extract disk --tar -'],
  salvage: ['salvage disk salvaged'],
  df: ['df disk'],
  diff: ['diff disk before after'],
  send: ['send disk after -p before'],
  'clean --all': ['clean disk --all --protect 0', ':'],
  'backup, incremental': [
    'backup create disk cold-set',
    `rm -rf cold-set; ${LFS} backup create -q copy.img cold-set; ${LFS} snapshot create copy.img`,
  ],
  'repair of a DAT block': [
    'fsck -fy disk',
    `block=$(${LFS} dump copy.img inode=3 | sed -n 's/^data .* key=100 .*block=\\([0-9]*\\).*/\\1/p')
    dd if=/dev/zero of=copy.img bs=4096 seek=$block count=1 conv=notrunc status=none`,
    1,
  ],
};

async function otherJobs() {
  const image = await aged();
  const rows = Object.entries(OTHER_JOBS).map(([name, [command, preparation, status]]) => {
    if (preparation) sh(`cp --sparse=always ${image} copy.img; ${preparation}`);
    const seconds = coldSeconds(preparation ? join(work, 'copy.img') : image, `${LFS} ${command}`, status);
    return row(name, seconds, sweep(image));
  });
  sh('rm -r copy.img cold-set salvaged');
  const random = await scattered('nilfs2');
  return [
    ...rows,
    row('cat of a file written at random', coldSeconds(random, `${LFS} cat disk /file`), sweep(random)),
  ];
}

/** These are real times, beside the same job over a link with no delay. */
async function overLink() {
  sh(`rm -rf cold-set; ${LFS} backup create -q ${await byLinux()} cold-set`);
  const over = (delay, command) =>
    `env LFS_SSH='${process.execPath} ${import.meta.dirname}/delay.js ${delay} --' ${LFS} ${command}`.replace(
      'SET',
      `far:${work}/cold-set`,
    );
  const rows = ['cat SET /MAINTAINERS', 'ls -R SET', 'extract SET --tar -'].map((command) => ({
    ...race({ ours: over(50, command), theirs: over(0, command), rounds: 1 }),
    peer: `${command}: no delay`,
  }));
  sh('rm -r cold-set');
  return rows;
}

export const jobs = {
  cold: { needsTree: true, run: () => mainJobs({ underCap: false }) },
  'cold-capped': { needsTree: true, run: () => mainJobs({ underCap: true }) },
  'cold-aged': { needsTree: true, run: otherJobs },
  'cold-link': { needsTree: true, run: overLink },
};
