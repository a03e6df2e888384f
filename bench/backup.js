// Incrementals after 1% of the files of the Linux source tree have changed, beside restic.
import fs from 'node:fs';
import { join } from 'node:path';
import { LFS, median, ROUNDS, sh, timed, work } from './measure.js';

const [BLOCK, MIB] = [4096, 2 ** 20];
const RESTIC = 'env RESTIC_PASSWORD=bench restic -q -r restic --cache-dir restic-cache';

/** Puts a line at the top of every hundredth file, which changes all of its blocks. Returns their size. */
function change(files, round) {
  let bytes = 0;
  for (const file of files.filter((_, index) => index % 100 === round)) {
    const data = Buffer.concat([Buffer.from(`/* ${round} */\n`), fs.readFileSync(join(work, file))]);
    fs.writeFileSync(join(work, file), data);
    bytes += Math.ceil(data.length / BLOCK) * BLOCK;
  }
  return bytes;
}

let rounds;
function measure() {
  if (rounds) return rounds;
  sh(`cp -a tree changing; ${LFS} mkfs -q source.img --size 4G; ${LFS} sync -q source.img changing --snapshot s0
    ${LFS} backup create -q source.img set; ${RESTIC} init; ${RESTIC} backup changing`);
  const files = sh('find changing -type f | sort').trim().split('\n');
  const stored = () => parseInt(sh('du -sb set'));
  rounds = Array.from({ length: ROUNDS }, (_, round) => {
    const [changed, before] = [change(files, round), stored()];
    const snapshot = `s${round + 1}`;
    sh(`${LFS} sync -q source.img changing --snapshot ${snapshot}; sync`);
    const send = timed(
      `sh -c "${LFS} send source.img ${snapshot} --parent s${round} >stream && sync stream"`,
    );
    const backup = timed(`${LFS} backup create -q source.img set`);
    return {
      changed,
      send: { ...send, bytes: fs.statSync(join(work, 'stream')).size },
      backup: { ...backup, bytes: stored() - before },
      restic: timed(`${RESTIC} backup changing`),
    };
  });
  sh('rm -rf changing source.img set restic restic-cache stream');
  return rounds;
}

const speedOf = (route) => ({
  peer: 'restic backup',
  limit: 1,
  run() {
    const [ours, theirs] = [route, 'restic'].map((side) =>
      median(measure().map((round) => round[side].seconds)),
    );
    const peakMiB = Math.max(...measure().map((round) => round[route].peakMiB));
    return { ours: `${ours.toFixed(2)} s`, theirs: `${theirs.toFixed(2)} s`, ratio: ours / theirs, peakMiB };
  },
});

/** The worst round, against 1.5 times the changed blocks plus `slack`. */
const sizeOf = (route, slack) => ({
  peer: 'its allowance',
  limit: 1,
  run() {
    const pairs = measure().map((round) => [round[route].bytes / MIB, (1.5 * round.changed + slack) / MIB]);
    const [[ours, theirs]] = pairs.sort((left, right) => right[0] / right[1] - left[0] / left[1]);
    return { ours: `${ours.toFixed(1)} MiB`, theirs: `${theirs.toFixed(1)} MiB`, ratio: ours / theirs };
  },
});

export const jobs = {
  send: speedOf('send'),
  'send-size': sizeOf('send', MIB),
  backup: speedOf('backup'),
  'backup-size': sizeOf('backup', 9 * MIB),
};
