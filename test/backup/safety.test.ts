// A backup set holds all of its volume, and a command changes only the directories that it was meant for.
import fs from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { createBackup, fsck, listBackups, openBackup, pruneBackup, Volume } from '../../lib';
import { CheckpointWriter } from '../../lib/volume/write/checkpoint-writer';
import { fails, json, lfs, shell, succeeds } from '../support/cli';
import { saveDevice, stateOf } from '../support/crash';
import { volumeWithHistory } from '../support/volumes/history-volume';
import { noise } from '../support/random';
import { writeAt } from '../support/volumes/sample-tree';
import { scratchDirectory, scratchPath } from '../support/scratch';

const contentsOf = (path) => shell('cd "$1"; find -L . -type f | sort | xargs md5sum', path).stdout;

/** Two generations in mnt/a/set and mnt/b/set. */
async function original() {
  const home = scratchDirectory();
  const volume = Volume.open(await volumeWithHistory(), { writable: true });
  const directories = ['a', 'b'].map((disk) => `${home}/mnt/${disk}/set`);
  for (const round of [1, 2]) {
    await volume.transact((transaction) => transaction.writeFile('/round', noise(50_000, round)));
    await createBackup(volume, directories);
  }
  const run = (script) => expect(shell(`set -e; cd "$1"; ${script}`, home).status).toBe(0);
  return { home, volume, directories, run };
}

describe('given one directory of a copy', () => {
  test.each([
    ['side by side', 'mkdir far; cp -a mnt/a/set far/a; cp -a mnt/b/set far/b', 'far/a'],
    ['alone', 'cp -a mnt/a/set lone', 'lone'],
    ['next to the original', 'mkdir mnt/c; cp -a mnt/a/set mnt/c/set', 'mnt/c/set'],
    ['with a link to the original', 'mkdir far; cp -a mnt/a far/a; ln -s ../mnt/b far/b', 'far/a/set'],
  ])('that lies %s, prune and repair refuse', async (_, copy, named) => {
    const { home, directories, run } = await original();
    run(`${copy}; rm mnt/b/set/generations/1.manifest`);
    const before = directories.map(contentsOf);
    fails(
      1,
      /may belong to another copy[^]*Name every/,
      'backup',
      'prune',
      `${home}/${named}`,
      '--keep-last',
      1,
    );
    fails(1, /may belong to another copy/, 'backup', 'repair', `${home}/${named}`);
    expect(directories.map(contentsOf)).toEqual(before);
    expect(lfs('backup', 'verify', `${home}/${named}`).stderr).toMatch(/was not named/);
  });

  test('that was made as a whole, prune keeps to the copy, as it does to the original', async () => {
    const { home, directories, run } = await original();
    run('cp -a mnt far');
    const before = directories.map(contentsOf);
    await pruneBackup([`${home}/far/a/set`], { last: 1 });
    expect(directories.map(contentsOf)).toEqual(before);
    await pruneBackup([directories[1]], { last: 1 });
    for (const path of ['far/b/set', 'mnt/a/set'])
      expect(fs.readdirSync(`${home}/${path}/generations`)).toEqual(['2.manifest']);
  });

  test('that has taken the place of this one, prune leaves the directory that they shared', async () => {
    const { home, volume, directories, run } = await original();
    run('cp -a mnt/a/set new');
    await createBackup(volume, [`${home}/new`, directories[1]]);
    await expect(pruneBackup([directories[0]], { last: 1 })).rejects.toThrow(/another copy/);
  });
});

test('prune makes no directory of a mistyped name', async () => {
  const { home, directories } = await original();
  await pruneBackup([...directories, `${home}/typo`], { last: 1 });
  expect(fs.existsSync(`${home}/typo`)).toBe(false);
});

test('prune keeps the generation just made, though the clock is behind', async () => {
  const { volume, directories } = await original();
  onTestFinished(() => vi.unstubAllEnvs());
  vi.stubEnv('SOURCE_DATE_EPOCH', '315532800');
  await createBackup(volume, directories);
  await pruneBackup(directories, { daily: 1 });
  expect(listBackups(directories).map(({ generation }) => generation)).toEqual([2, 3]);
});

test('a new set or directory is announced, and --existing refuses to make one', async () => {
  const [image, a, b] = [
    saveDevice(await volumeWithHistory()),
    `${scratchDirectory()}/disk/set`,
    scratchDirectory(),
  ];
  fails(1, /no backup set in[^]*mounted\? To start a set/, 'backup', 'create', image, a, '--existing');
  expect(fs.existsSync(`${a}/..`)).toBe(false);
  expect(succeeds('backup', 'create', '-q', image, a).stderr).toMatch(/started a new backup set/);
  expect(succeeds('backup', 'create', '-q', image, a, '--existing').stderr).toBe('');
  fails(1, /To add a directory/, 'backup', 'create', image, a, b, '--existing');
  expect(fs.readdirSync(b)).toEqual([]);
  expect(json('backup', 'create', image, a, b)).toMatchObject({ newSet: false, newDirectories: [b] });
});

test.each([
  ['are marked clean', { flags: 0, blocks: 0 }],
  ['count too few blocks', { blocks: 2 }],
])('live blocks are copied from segments that %s, and the damage is reported', async (_, usage) => {
  const device = await volumeWithHistory();
  const expected = stateOf(device);
  await Volume.open(device, { writable: true }).rewrite((state) => {
    const writer = new CheckpointWriter(state.origin());
    for (const segment of [2, 3]) writer.metadata.sufile.update(segment, usage);
    writer.commit();
  });
  const [image, set] = [saveDevice(device), scratchPath()];
  for (let round = 0; round < 2; round++) {
    fails(3, /segments 2\.\.3 hold live blocks/, 'backup', 'create', image, set);
    expect(stateOf(openBackup([set]))).toMatchObject({
      latest: expected.latest,
      snapshots: expected.snapshots,
    });
  }
  expect((await fsck(openBackup([set]))).problems).toEqual((await fsck(image)).problems);
});

describe('a damaged manifest', () => {
  /** Each directory has a generation 2 of its own. */
  async function forked() {
    const home = scratchDirectory();
    const volume = Volume.open(await volumeWithHistory(), { writable: true });
    const directories = [`${home}/a`, `${home}/b`];
    await createBackup(volume, directories);
    for (const [own, other] of [directories, directories.toReversed()]) {
      fs.renameSync(other, `${home}/away`);
      await volume.transact((transaction) => transaction.writeFile('/fork', own));
      await createBackup(volume, [own]);
      fs.renameSync(`${home}/away`, other);
    }
    return { directories, file: `${home}/b/generations/2.manifest` };
  }

  test('that was the only one of a forked generation is kept, and the loss is told', async () => {
    const { directories, file } = await forked();
    writeAt(file, 200, '~~');
    const damaged = fs.readFileSync(file);
    fails(1, /generation 2 of its own/, 'backup', 'prune', ...directories, '--keep-last', 9);
    expect(lfs('backup', 'verify', ...directories).stdout).toMatch(
      /had a generation 2 of its own, which is lost/,
    );
    const { status, stdout } = lfs('backup', 'repair', '-q', ...directories);
    expect(status).toBe(3);
    expect(stdout).not.toMatch(/all intact/);
    expect(fs.readFileSync(`${directories[1]}/${/kept as (\S+)\./.exec(stdout)[1]}`)).toEqual(damaged);
    succeeds('backup', 'verify', ...directories);
  });

  test('of which nothing can be told is kept too', async () => {
    const { directories, file } = await forked();
    writeAt(file, 0, Buffer.alloc(512));
    expect(succeeds('backup', 'repair', '-q', ...directories).stdout).toMatch(/too damaged to tell.*kept as/);
  });
});
