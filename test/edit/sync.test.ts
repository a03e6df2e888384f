import fs from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test, vi } from 'vitest';
import { diff, history, lookup, MemoryDevice, mkfs, readFile, sync, Volume } from '../../lib';
import { audit } from '../support/audit';
import { fails, hashFile, json, succeeds } from '../support/cli';
import { RecordingDevice } from '../support/crash';
import { manifestOf, manifestOfDirectory, manifestOfImage } from '../support/manifest';
import { noise } from '../support/random';
import { makeTree, manyFiles, sampleTree, writeAt } from '../support/volumes/sample-tree';
import { scratchPath } from '../support/scratch';
import { IN_FULL } from '../support/needs';

async function mirrored(tree) {
  const device = new RecordingDevice(new MemoryDevice(128 << 20));
  await mkfs(device);
  const volume = Volume.open(device, { writable: true });
  const again = async (options = {}) => {
    const result = await sync(volume, tree, options);
    await audit(device);
    return result;
  };
  await again();
  return { device, volume, again, paths: () => Object.keys(manifestOf(volume.root())) };
}

test('follows every kind of change, and then has nothing to write', async () => {
  const tree = sampleTree();
  const { device, volume, again } = await mirrored(tree);
  const first = manifestOfDirectory(tree);
  const at = (name) => `${tree}/${name}`;
  for (const name of ['many', 'sizes/1', 'links/relative', 'links/second', 'empty', 'pipe', 'sizes/1023'])
    fs.rmSync(at(name), { recursive: true });
  makeTree(
    { many: 'was a directory', 'sizes/1/inner': 'was a file', 'links/second': 'shared', pipe: 'was a pipe' },
    tree,
  );
  fs.symlinkSync('elsewhere', at('links/relative'));
  fs.linkSync(at('sizes/1024'), at('sizes/1023'));
  fs.appendFileSync(at('links/first'), ' and longer');
  fs.truncateSync(at('sizes/4300000'), 5001);
  fs.truncateSync(at('sizes/4097'), 900_000);
  fs.truncateSync(at('sparse'), 0);
  writeAt(at('sparse'), 7_000_000, 'the data moved');
  writeAt(at('sizes/1044481'), 8192, Buffer.alloc(20_000));
  fs.chmodSync(at('times/1960'), 0o400);

  expect(await again()).toMatchObject({ changed: true, checkpoint: 3, skipped: [] });
  expect(manifestOf(volume.root())).toEqual(manifestOfDirectory(tree));
  expect(manifestOf(volume.root(2))).toEqual(first);
  device.operations.length = 0;
  expect(await again()).toMatchObject({ changed: false, checkpoint: 3, bytes: 0 });
  expect(await again({ checksum: true })).toMatchObject({ changed: false, checkpoint: 3 });
  expect(device.operations).toEqual([]);
  expect(await again({ snapshot: 'still' })).toMatchObject({ changed: true, checkpoint: 4 });
});

const rewrite = (path, text) => (fs.writeFileSync(path, text), fs.utimesSync(path, 5, 5));
/** A host may count change times in ticks of 10 ms. */
const nextTick = () => sleep(20);

test('sees a rewrite that keeps size and time, unless told to trust those', async () => {
  const tree = makeTree({});
  rewrite(`${tree}/file`, 'old');
  const { volume, again } = await mirrored(tree);
  await nextTick();
  rewrite(`${tree}/file`, 'new');
  expect((await again({ ignoreCtime: true })).changed).toBe(false);
  expect((await again({ ignoreCtime: true, checksum: true })).updated).toBe(1);
  await nextTick();
  rewrite(`${tree}/file`, 'now');
  expect((await again()).updated).toBe(1);
  expect(String(readFile(volume.root(), 'file'))).toBe('now');
  expect(diff(volume, 2)).toEqual([{ change: 'modified', path: '/file', type: 'file' }]);
});

test.each([undefined, '315532800', '4000000000'])(
  'sees an older look-alike put in its place, and reads nothing twice, with SOURCE_DATE_EPOCH=%s',
  async (epoch) => {
    onTestFinished(() => vi.unstubAllEnvs());
    vi.stubEnv('SOURCE_DATE_EPOCH', epoch);
    const [older, tree] = [
      makeTree({ 'app/': '' }),
      makeTree({ 'app/': '', linked: 'linked', moved: 'moved' }),
    ];
    rewrite(`${older}/app/version`, '1');
    await nextTick();
    rewrite(`${tree}/app/version`, '2');
    const { volume, again } = await mirrored(tree);
    expect(await again()).toMatchObject({ changed: false, bytes: 0 });
    fs.rmSync(`${tree}/app`, { recursive: true });
    fs.renameSync(`${older}/app`, `${tree}/app`);
    fs.linkSync(`${tree}/linked`, `${tree}/second`);
    fs.renameSync(`${tree}/moved`, `${tree}/renamed`);
    await again();
    expect(manifestOf(volume.root())).toEqual(manifestOfDirectory(tree));
    expect(await again()).toMatchObject({ changed: false, bytes: 0 });
    fs.rmSync(`${tree}/second`);
    await again();
    expect(await again()).toMatchObject({ changed: false, bytes: 0 });
  },
);

test('a file whose change time alone has moved is read once, and is no change', async () => {
  const tree = makeTree({ file: noise(100_000), other: 'other' });
  const device = new MemoryDevice(16 << 20);
  await mkfs(device, { from: tree });
  const volume = Volume.open(device, { writable: true });
  expect(await sync(volume, tree)).toMatchObject({ changed: false, bytes: 0 });
  await nextTick();
  fs.chmodSync(`${tree}/file`, fs.statSync(`${tree}/file`).mode);
  expect(await sync(volume, tree)).toMatchObject({ bytes: 100_000, updated: 0 });
  expect(diff(volume, 1)).toEqual([]);
  expect(history(volume, '/file')).toHaveLength(1);
  expect(await sync(volume, tree)).toMatchObject({ changed: false, bytes: 0 });
});

test.each(['mode', 'uid', 'gid', 'size', 'mtime', 'mtimeNsec'])(
  'a copy whose %s alone differs is put right, though the change times agree',
  async (field) => {
    const tree = makeTree({ file: 'content' });
    const { volume, again } = await mirrored(tree);
    const { id, inode } = lookup(volume.root(), '/file');
    const value = field === 'mtime' ? inode.mtime - 1n : inode[field] ^ 1;
    await volume.transact(({ namespace }) => namespace.writer.ifile.update(id, { [field]: value }));
    expect(await again()).toMatchObject({ updated: 1 });
    expect(manifestOf(volume.root())).toEqual(manifestOfDirectory(tree));
  },
);

test('a reproducible build does not depend on change times', async () => {
  const env = { SOURCE_DATE_EPOCH: '1700000000' };
  const hashes = [];
  for (const image of [scratchPath(), scratchPath()]) {
    await nextTick();
    const tree = makeTree({});
    const fill = (name) => (rewrite(`${tree}/${name}`, name), fs.utimesSync(tree, 5, 5));
    fill('first');
    succeeds('mkfs', image, '--from', tree, '--size', '8M', '-U', '1'.repeat(32), { env });
    fill('second');
    succeeds('sync', image, tree, { env });
    hashes.push(hashFile(image));
  }
  expect(hashes[0]).toBe(hashes[1]);
});

test('every entry that goes is counted, and a large removal gets a warning', async () => {
  const tree = makeTree({
    ...manyFiles(150, (index) => `photos/${index % 3}/${index}`),
    'was-directory/a': '',
    kept: '',
  });
  const { again } = await mirrored(tree);
  fs.rmSync(`${tree}/was-directory`, { recursive: true });
  makeTree({ 'was-directory': 'file' }, tree);
  expect(await again()).toMatchObject({ updated: 1, removed: 1, warnings: [] });
  fs.rmSync(`${tree}/photos`, { recursive: true });
  expect(await again()).toMatchObject({
    removed: 154,
    warnings: [expect.stringMatching(/154 entries are gone/)],
  });
});

test('a renamed file costs no data, and a look-alike is not taken for it', async () => {
  const tree = makeTree({ 'a/big': noise(5 << 20), 'z/other': noise(3 << 20), twin: 'one' });
  fs.utimesSync(`${tree}/twin`, 5, 5);
  const { volume, again } = await mirrored(tree);
  fs.renameSync(`${tree}/a/big`, `${tree}/z/moved`);
  fs.renameSync(`${tree}/z/other`, `${tree}/a/other`);
  fs.rmSync(`${tree}/twin`);
  fs.writeFileSync(`${tree}/alike`, 'two');
  fs.utimesSync(`${tree}/alike`, 5, 5);
  expect((await again()).bytesWritten).toBeLessThan(100_000);
  expect(manifestOf(volume.root())).toEqual(manifestOfDirectory(tree));
  expect(diff(volume, 2)).toContainEqual({
    change: 'renamed',
    from: '/a/big',
    path: '/z/moved',
    type: 'file',
  });
  expect(String(readFile(volume.root(2), 'twin'))).toBe('one');
});

test('--to touches only its directory, and --exclude leaves both sides alone', async () => {
  const tree = makeTree({
    'a.tmp': '',
    'build/x': '',
    'src/.b.tmp': '',
    'src/build': '',
    'src/top': '',
    top: '',
    'new\nline/c.tmp': '',
  });
  const { again, paths } = await mirrored(tree);
  const all = paths();
  const exclude = ['*.tmp', 'build/', '/top'];
  await again({ to: '/deep/copy', exclude });
  const copied = ['/new\nline', '/src', '/src/build', '/src/top'];
  expect(paths().filter((path) => !all.includes(path))).toEqual([
    '/deep',
    '/deep/copy',
    ...copied.map((path) => `/deep/copy${path}`),
  ]);
  fs.rmSync(`${tree}/top`);
  await again({ exclude });
  expect(paths()).toEqual(all);
  await again({ exclude, deleteExcluded: true });
  expect(paths()).toEqual(copied);
});

test.runIf(IN_FULL)('one changed byte in a 1 GiB file costs under 1 MiB', () => {
  const [tree, image] = [makeTree({}), scratchPath()];
  const chunk = noise(16 << 20);
  for (let offset = 0; offset < 2 ** 30; offset += chunk.length) writeAt(`${tree}/large`, offset, chunk);
  succeeds('mkfs', image, '--from', tree);
  const before = fs.statSync(image).blocks;
  writeAt(`${tree}/large`, 777_777_777, [~chunk[777_777_777 % chunk.length]]);
  expect(json('sync', image, tree).updated).toBe(1);
  expect((fs.statSync(image).blocks - before) * 512).toBeLessThan(1 << 20);
  expect(manifestOfImage(image)).toEqual(manifestOfDirectory(tree));
  for (const path of [image, `${tree}/large`]) fs.rmSync(path);
});

test('a missing source, a taken name and a dry run write nothing, and the image leaves itself out', () => {
  const tree = makeTree({ file: 'x' });
  const image = `${tree}/backup.img`;
  succeeds('mkfs', image, '--size', '8M');
  expect(json('sync', image, tree, '--snapshot', 'first')).toMatchObject({
    checkpoint: 2,
    snapshot: 'first',
    added: 1,
  });
  const before = hashFile(image);
  makeTree({ large: noise(1 << 20) }, tree);
  fs.rmSync(`${tree}/file`);
  fails(1, /no such file/, 'sync', image, `${tree}/missing`);
  fails(1, /not a directory/, 'sync', image, `${tree}/large`);
  fails(1, /"first" already exists/, 'sync', image, tree, '--snapshot', 'first');
  expect(succeeds('sync', image, tree, '--dry-run').stdout).toMatch(
    /^added +\/large\nremoved +\/file\nWould make checkpoint 3: .* 1\.3 MiB written/,
  );
  expect(hashFile(image)).toBe(before);
});

test('thousands of small files, which mkfs reads on a second thread, arrive intact', () => {
  const tree = makeTree(
    Object.fromEntries(
      Array.from({ length: 6000 }, (_, index) => [
        `${index % 7}/${index}`,
        noise(1 + ((index * 37) % 20_000), index),
      ]),
    ),
  );
  const image = scratchPath();
  succeeds('mkfs', image, '--from', tree);
  expect(manifestOfImage(image)).toEqual(manifestOfDirectory(tree));
});

test('a hard-linked file is changed in place only if all of its names are being synced', async () => {
  const tree = makeTree({ a: noise(2 << 20) });
  fs.linkSync(`${tree}/a`, `${tree}/b.keep`);
  const { volume, again } = await mirrored(tree);
  writeAt(`${tree}/a`, 0, 'first');
  expect((await again()).bytesWritten).toBeLessThan(100_000);
  writeAt(`${tree}/a`, 0, 'later');
  await again({ exclude: ['*.keep'] });
  expect(['a', 'b.keep'].map((name) => String(readFile(volume.root(), name).subarray(0, 5)))).toEqual([
    'later',
    'first',
  ]);
  await expect(again({ to: '' })).rejects.toThrow(/is empty/);
});
