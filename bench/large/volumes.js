// The large volumes. Each is made once in a run, and returns its path. None has seals, which would make the repairs trivial.
import fs from 'node:fs';
import { join } from 'node:path';
import { mkfs, Volume } from '../../dist/lib/index.js';
import { boot } from '../../test/support/machine.js';
import { randomFrom } from '../../test/wrecks/random.js';
import { LFS, sh, work } from '../measure.js';

export const SCATTERED_BLOCKS = 1_000_000;
const FILES_PER_DIRECTORY = 100;

export async function once(name, make) {
  const path = join(work, name);
  if (fs.existsSync(path)) return path;
  console.error(`  Making ${name}...`);
  fs.rmSync(`${path}.part`, { force: true });
  await make(`${path}.part`);
  fs.renameSync(`${path}.part`, path);
  return path;
}

async function edit(path, work) {
  const volume = Volume.open(path, { writable: true });
  await work(volume);
  volume.close();
}

/** Runs Python in the mounted volume, between two pieces of shell. */
export async function underLinux(image, before, python, after) {
  const share = fs.mkdtempSync(join(work, 'share-'));
  fs.writeFileSync(join(share, 'work.py'), python);
  fs.writeFileSync(
    join(share, 'script.sh'),
    `${before}; (cd $MNT; python3 -IS /run/share/work.py $DEV); ${after}`,
  );
  await boot('uml', [image], share, undefined, 3600);
  const read = (name) => fs.readFileSync(join(share, name), 'utf8');
  if (read('status') !== '0\n') throw new Error(`Linux failed:\n${read('output')}${read('kernel-log')}`);
}

/** One file, written in order. */
export const plainFile = (name, bytes) =>
  once(name, (path) => {
    sh(`mkdir large; head -c ${bytes} <(yes) >large/file`);
    sh(`${LFS} mkfs -q ${path} --no-seal --from large; rm -r large`);
  });

const SCATTER = `import os, random
order = list(range(${SCATTERED_BLOCKS}))
random.Random(1).shuffle(order)
file = os.open("file", os.O_WRONLY | os.O_CREAT)
for block in order:
    os.pwrite(file, b"%07d\\n" % block * 512, block * 4096)
os.close(file)`;

/** One file, whose blocks Linux has written in random order. */
export const scattered = (type) =>
  once(`scattered-${type}.img`, (path) => {
    sh(`truncate -s 16G ${path}; mkfs.${type} -q ${path}`);
    return underLinux(path, `mount -i -t ${type} $DEV $MNT`, SCATTER, 'detach');
  });

/** The Linux tree. Before each snapshot ten files change, and one is added at the top. */
export const snapshotted = () =>
  once('snapshots.img', async (path) => {
    sh(`${LFS} mkfs -q ${path} --no-seal --from tree --size 4G`);
    const files = sh('cd tree; find . -type f | sort').trim().split('\n');
    const random = randomFrom('snapshots');
    await edit(path, async (volume) => {
      for (let round = 0; round < 100; round++)
        await volume.transact((transaction) => {
          for (let count = 0; count < 10; count++)
            transaction.writeFile(random.pick(files).slice(1), `round ${round}`);
          transaction.writeFile(`/stamp-${round}`, `${round}`);
          transaction.createSnapshot(`s${round}`);
        });
    });
  });

export const directoryOf = (file) => {
  const number = Math.floor(file / FILES_PER_DIRECTORY);
  return `/${Math.floor(number / 250)}/${number % 250}`;
};
export const pathOf = (file) => `${directoryOf(file)}/file-${file}`;

/** 20 files are rewritten, 2 are made and 2 of those are removed, in random places. */
function* churn(files, rounds) {
  const random = randomFrom('churn');
  let made = [];
  for (let round = 0; round < rounds; round++) {
    const removed = made;
    made = [0, 1].map((index) => `${directoryOf(random.below(files))}/new-${round}-${index}`);
    yield { written: [...made, ...Array.from({ length: 20 }, () => pathOf(random.below(files)))], removed };
  }
}

const ageing = (rounds) => `import json, os, subprocess, sys
device = sys.argv[1]
for round in json.loads('${JSON.stringify(rounds)}'):
    for path in round["written"]:
        with open("." + path, "w") as file:
            file.write("by Linux")
    for path in round["removed"]:
        os.unlink("." + path)
    os.sync()
    subprocess.check_call(["mkcp", "-s", device])`;

/** At a `scale` of 1: 512 GiB, 5 million files of a block each, and 1,000 snapshots, the last fifth of them by Linux. */
export const crowded = (scale) =>
  once(`crowded-${scale}.img`, async (path) => {
    const files = 5_000_000 * scale;
    const rounds = [...churn(files, 1000 * scale)];
    const byLinux = rounds.splice(0.8 * rounds.length);
    await mkfs(path, { size: Math.round(512 * 1024 * scale) * 2 ** 20, seal: false });
    await edit(path, async (volume) => {
      for (let first = 0; first < files; first += 50_000)
        await volume.transact((transaction) => {
          for (let file = first; file < first + 50_000; file++) {
            if (file % FILES_PER_DIRECTORY === 0) transaction.mkdir(directoryOf(file), { recursive: true });
            transaction.writeFile(pathOf(file), `${file}`);
          }
        });
      for (const [round, { written, removed }] of rounds.entries())
        await volume.transact((transaction) => {
          for (const file of written) transaction.writeFile(file, `round ${round}`);
          for (const file of removed) transaction.remove(file);
          transaction.createSnapshot(`s${round}`);
        });
    });
    await underLinux(path, 'attach', ageing(byLinux), 'detach');
  });
