// Each job at full size beside itself at a tenth. A job is a sequence of commands, timed together.
import fs from 'node:fs';
import { join } from 'node:path';
import { mkfs, Volume } from '../dist/lib/index.js';
import { LFS, sh, timed, work } from './measure.js';

/** `commandsFor` prepares the input, and returns the commands to time. */
const scaling = (full, commandsFor) => ({
  peer: 'a tenth of it',
  limit: 13,
  limitMiB: 1024,
  async run() {
    const totals = [];
    for (const size of [full / 10, full]) {
      const runs = (await commandsFor(size)).map((command) => ({ command, ...timed(`${LFS} ${command}`) }));
      for (const { command, seconds, peakMiB } of runs)
        console.error(`  ${size}: ${seconds.toFixed(2)} s, ${peakMiB.toFixed(0)} MiB: ${command}`);
      totals.push([
        runs.reduce((sum, run) => sum + run.seconds, 0),
        Math.max(...runs.map((run) => run.peakMiB)),
      ]);
      sh('rm -rf scale.img scale.source');
    }
    const [[tenth], [whole, peakMiB]] = totals;
    return { ours: `${whole.toFixed(2)} s`, theirs: `${tenth.toFixed(2)} s`, ratio: whole / tenth, peakMiB };
  },
});

async function build(name, options, fill) {
  await mkfs(join(work, name), options);
  const volume = Volume.open(join(work, name), { writable: true });
  await fill(volume);
  volume.close();
}

/** Each has a few bytes, and so takes a block. */
const manyFiles = (perDirectory) => (count) => {
  for (let index = 0; index < count; index++) {
    const directory = join(work, `scale.source/${Math.floor(index / perDirectory)}`);
    if (index % perDirectory === 0) fs.mkdirSync(directory, { recursive: true });
    fs.writeFileSync(`${directory}/file-${index}`, `${index}`);
  }
  sh('sync');
  return [
    'mkfs -q scale.img --from scale.source',
    'sync -q scale.img scale.source',
    'fsck -fn scale.img',
    'ls -R scale.img',
  ];
};

export const jobs = {
  'scale-files': scaling(1_000_000, manyFiles(1000)),
  'scale-directory': scaling(1_000_000, manyFiles(1_000_000)),
  'scale-file': scaling(10_240, (mebibytes) => {
    sh(`mkdir scale.source; head -c ${mebibytes}M <(yes) >scale.source/large; sync`);
    return ['mkfs -q scale.img --from scale.source', 'fsck -fn scale.img', 'cat scale.img /large'];
  }),
  'scale-checkpoints': scaling(10_000, async (count) => {
    await build('scale.img', { size: 2 ** 31 }, async (volume) => {
      for (let index = 0; index < count; index++) {
        await volume.transact((transaction) => {
          transaction.writeFile(`/${index % 50}`, `${index}`);
          if (index % 10 === 0) transaction.createSnapshot(`s${index}`);
        });
      }
    });
    return [
      'checkpoint list',
      'fsck -fn',
      'df',
      'clean --all --protect 0',
      'snapshot prune --keep-last 1',
    ].map((command) => `${command} scale.img`);
  }),
  'scale-volume': scaling(1030, (gibibytes) => [
    `mkfs -q scale.img --size ${gibibytes}G`,
    ...['info', 'snapshot create', 'fsck -fn', 'df', 'clean'].map((command) => `${command} scale.img`),
  ]),
};
