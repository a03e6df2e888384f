// What the host's own file system may do to a command, and what must survive it.
import fs from 'node:fs';
import { constants } from 'node:os';
import { afterEach, expect, test, vi } from 'vitest';
import {
  clean,
  createBackup,
  extract,
  fsck,
  LfsError,
  MemoryDevice,
  mkfs,
  pruneBackup,
  restoreBackup,
  sync,
  undo,
  verifyBackup,
  Volume,
} from '../../lib';
import { systemError } from '../../lib/base/errors';
import { UndoRecorder } from '../../lib/check/repair/undo';
import { FileDevice } from '../../lib/device/host/file-device';
import { fails, hashFile, shell, succeeds } from '../support/cli';
import { saveDevice, stateOf } from '../support/crash';
import { manifestOfDirectory } from '../support/manifest';
import { noise } from '../support/random';
import { makeTree } from '../support/volumes/sample-tree';
import { scratchDirectory, scratchFile, scratchPath } from '../support/scratch';

afterEach(() => void vi.restoreAllMocks());

/** Makes a function of `fs` fail whenever `when` says so. It is given the arguments, and counts from 1. */
function inject(name, errno, when) {
  const real = fs[name];
  let calls = 0;
  vi.spyOn(fs, name).mockImplementation((...args) => {
    if (when(args, ++calls)) throw systemError(-constants.errno[errno]);
    return real(...args);
  });
}

async function filled(files = { a: noise(50_000), b: noise(60_000) }) {
  const device = new MemoryDevice(4 << 20);
  await mkfs(device, { from: makeTree(files), seal: false });
  return device;
}

test('a backup set loses nothing to a directory that stops listing, whenever that begins', async () => {
  const [volume, set] = [Volume.open(await filled()), scratchPath()];
  await createBackup(volume, [set]);
  const before = manifestOfDirectory(set);
  const commands = [() => pruneBackup([set], { last: 5 }), () => createBackup(volume, [set])];
  for (const command of commands) {
    for (let from = 1, failed = true; failed; from++) {
      inject('readdirSync', 'EIO', (_, call) => call >= from);
      failed = await command().then(
        () => false,
        (error) => (expect(error).toBeInstanceOf(LfsError), true),
      );
      vi.restoreAllMocks();
      for (const [path, { sha256 }] of Object.entries(before))
        expect(manifestOfDirectory(set)[path]?.sha256, `${path} from ${from}`).toBe(sha256);
    }
  }
  expect(await verifyBackup([set])).toMatchObject({ generations: 2, faults: [] });
});

test('a restore whose fragment fails after the target was erased writes the rest, and says what is gone', async () => {
  const [device, set] = [await filled(), scratchPath()];
  await createBackup(Volume.open(device), [set]);
  const image = saveDevice(device);
  const before = hashFile(image);
  expect(await restoreBackup(image, [set], { force: true, dryRun: true })).toMatchObject({ lost: null });
  expect(hashFile(image)).toBe(before);
  const [fragment] = fs.readdirSync(`${set}/fragments`);
  let reads = 0;
  inject('readFileSync', 'EIO', ([path]) => String(path).endsWith(fragment) && ++reads > 1);
  expect((await restoreBackup(image, [set], { force: true })).lost.ranges).toHaveLength(1);
});

test('extract keeps the file that it was to replace until the new one is whole', async () => {
  const device = await filled();
  const out = makeTree({ a: 'mine', b: 'mine too' });
  const contents = () => fs.readdirSync(out).map((name) => fs.readFileSync(`${out}/${name}`, 'utf8'));
  const root = Volume.open(device).root();

  inject('openSync', 'EDQUOT', ([path]) => String(path).endsWith('.partial'));
  await expect(extract(root, out, { overwrite: true })).rejects.toThrow(/disk quota exceeded/);
  vi.restoreAllMocks();
  expect(contents()).toEqual(['mine', 'mine too']);

  const read = device.read.bind(device);
  device.read = (into, offset) => {
    read(into, offset);
    if ([50_000, 60_000].some((size) => into.includes(noise(size).subarray(45_000, 45_020))))
      throw new LfsError('io', 'cannot read');
  };
  expect((await extract(root, out, { overwrite: true })).skipped).toHaveLength(2);
  expect(contents()).toEqual(['mine', 'mine too']);
});

test('an archive is replaced only by a whole one', async () => {
  const [image, home] = [saveDevice(await filled()), makeTree({ 'old.tar': 'mine' })];
  const result = shell('ulimit -f 20; trap "" XFSZ; lfs extract "$1" "$2/old.tar" --tar -f', image, home);
  expect(result).toMatchObject({ status: 1, stderr: expect.stringMatching(/too large/) });
  expect(fs.readdirSync(home)).toEqual(['old.tar']);
  expect(fs.readFileSync(`${home}/old.tar`, 'utf8')).toBe('mine');
  fs.chmodSync(`${home}/old.tar`, 0o660);
  succeeds('extract', image, `${home}/old.tar`, '--tar', '-f');
  expect(fs.statSync(`${home}/old.tar`).mode & 0o777).toBe(0o660);
  const throughDescriptor =
    'exec 3<>"$2/open"; lfs extract -q "$1" /dev/fd/3 --tar -f; cmp "$2/old.tar" - <&3';
  expect(shell(throughDescriptor, image, home).status).toBe(0);
  expect(shell('tar tf "$1/old.tar"', home).stdout).toBe('./\na\nb\n');
});

test('an undo file holds the old content of a page whose first saving failed', () => {
  const [image, path] = [scratchFile(Buffer.alloc(8192, 7)), scratchPath('undo')];
  const recorder = new UndoRecorder(FileDevice.open(image, { writable: true }), path);
  inject('fdatasyncSync', 'ENOSPC', (_, call) => call === 1);
  expect(() => recorder.write(Buffer.alloc(4096, 1), 0)).toThrow(/undo file/);
  recorder.write(Buffer.alloc(4096, 2), 0);
  recorder.close();
  undo(image, path);
  expect(fs.readFileSync(image)).toEqual(Buffer.alloc(8192, 7));
});

test('a flush that fails in the background stops the commit, though the next one succeeds', async () => {
  const image = scratchPath();
  await mkfs(image, { size: 256 << 20, seal: false, from: makeTree({ old: 'old' }) });
  const volume = Volume.open(image, { writable: true });
  const tree = makeTree(Object.fromEntries(Array.from({ length: 40 }, (_, name) => [name, noise(1 << 20)])));
  const refuses = async (change) => {
    const before = stateOf(image);
    vi.spyOn(fs, 'fdatasync').mockImplementation((_fd, done) =>
      setTimeout(done, 200, systemError(-constants.errno.EIO)),
    );
    await expect(change()).rejects.toMatchObject({
      message: expect.stringMatching(/cannot flush/),
      hint: expect.stringMatching(/Nothing was changed/),
    });
    vi.restoreAllMocks();
    expect(stateOf(image)).toEqual(before);
    await change();
  };
  await refuses(() => sync(volume, tree));
  await volume.transact((edit) => [3, 8, 15, 20, 26, 31, 37].forEach((name) => edit.remove(`/${name}`)));
  await refuses(() => clean(volume, { all: true, protect: 0 }));
  volume.close();
  expect((await fsck(image, { scrub: true })).problems).toEqual([]);
});

test('a limit on addresses, which no second thread fits in, only makes it slower', async () => {
  const [image, tree] = [scratchPath(), makeTree({ large: noise(40 << 20) })];
  expect(shell('ulimit -v 1400000; lfs mkfs "$1" --from "$2"', image, tree)).toMatchObject({ status: 0 });
  expect((await fsck(image, { scrub: true })).problems).toEqual([]);
  expect(stateOf(image).latest).toEqual(manifestOfDirectory(tree));
});

test('paths that are not UTF-8 name the files that they say', () => {
  const home = scratchDirectory();
  const script = `cd "$1"; lfs mkfs $'caf\\xe9.img' --size 4M && lfs extract $'caf\\xe9.img' $'\\xe9.tar' --tar`;
  expect(shell(script, home).status).toBe(0);
  expect(fs.readdirSync(home, 'latin1').sort()).toEqual(['caf\xe9.img', '\xe9.tar']);
});

test('a report that cannot be written does not hide that the change was made', async () => {
  const image = saveDevice(await filled());
  expect(shell('lfs snapshot create "$1" made 1<"$1"', image).stderr).toMatch(/change has been made/);
  fails(1, /already/, 'snapshot', 'create', image, 'made');
});
