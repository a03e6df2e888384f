// What everything but fsck does about the files that a repair could not vouch for.
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import {
  clean,
  createBackup,
  defrag,
  diff,
  lookup,
  MemoryDevice,
  mkfs,
  readFile,
  receive,
  resize,
  rollback,
  send,
  sync,
  Volume,
} from '../../lib';
import { DOUBTS_INO } from '../../lib/format/own/doubts';
import { DatEntry } from '../../lib/format/records';
import { writeOwnFile } from '../../lib/volume/own-files';
import { fails, lfs, succeeds } from '../support/cli';
import { changing, doubtOf, firstBlockOf, storeDoubts } from '../support/volumes/doubts';
import { inKernel } from '../support/kernel';
import { withVolume } from '../support/manifest';
import { has } from '../support/needs';
import { noise } from '../support/random';
import { makeTree } from '../support/volumes/sample-tree';
import { scratchPath } from '../support/scratch';
import { feed } from '../support/streams';

const FILES = { a: noise(20_000, 'a'), b: noise(20_000, 'b'), c: noise(100, 'c'), sound: 'sound' };
const STATES = { '/a': 'doubtful', '/b': 'partial', '/c': 'unverified' };

async function emptyVolume(from?, seal = true) {
  const device = new MemoryDevice(8 << 20);
  await mkfs(device, { from, seal });
  return Volume.open(device, { writable: true });
}

/** Checkpoint 1 has the files, and checkpoint 2 the doubts. */
async function doubted(states = STATES) {
  const tree = makeTree(FILES);
  const volume = await emptyVolume(tree);
  await storeDoubts(volume, states);
  return { volume, tree };
}

const edit = (volume, method, ...args) => volume.transact((transaction) => transaction[method](...args));
const statesOf = (volume, ref?) => ['/a', '/b', '/c'].map((path) => doubtOf(volume, path, ref));

async function streamOf(volume, ref, parent?) {
  const parts = [];
  await send(volume, ref, (data) => void parts.push(Buffer.from(data)), { parent });
  return feed(Buffer.concat(parts));
}

describe('reading', () => {
  async function image(states = STATES) {
    const path = scratchPath();
    await mkfs(path, { size: 8 << 20, from: makeTree(FILES) });
    await changing(path, async (volume) => {
      await edit(volume, 'symlink', 'sound', '/link');
      await storeDoubts(volume, states);
    });
    return path;
  }

  test('cat delivers the bytes and names the file', async () => {
    const path = await image({ ...STATES, '/link': 'doubtful' });
    for (const at of ['1', 'latest'])
      expect(fails(3, /^\/a: .* may be wrong/, 'cat', path, '/a', '--at', at).bytes).toEqual(FILES.a);
    expect(succeeds('cat', path, '/b').stderr).toMatch(/^warning: \/b: .* lost/);
    expect(fails(3, /^\/link: /, 'cat', path, '/link').stdout).toBe('sound');
    expect(succeeds('cat', path, '/sound').stderr).toBe('');
    expect(succeeds('cat', path, '/a', '--no-verify').stderr).toBe('');
  });

  test.each([
    ['extract', (path, out) => ['extract', path, out]],
    ['extract --tar', (path, out) => ['extract', path, out, '--tar']],
    ['mkfs --from', (path, out) => ['mkfs', out, '--from', path]],
  ])('%s', async (_, command) => {
    const path = await image({ ...STATES, '/': 'doubtful', '/link': 'doubtful' });
    const { status, stdout, stderr } = lfs(...command(path, scratchPath()), '--json');
    const { skipped, warnings, bytes } = JSON.parse(stdout);
    expect([status, bytes, skipped.map(({ path }) => path)]).toEqual([3, 40_105, ['/', '/a', '/link']]);
    expect(warnings).toEqual([expect.stringMatching(/^\/b: /), expect.stringMatching(/^\/c: /)]);
    expect(stderr).toMatch(/warning: \/b: [^]*warning: \/c: /);
  });

  test('extract warns even when quiet, and not with --no-verify', async () => {
    const [path, out] = [await image(), scratchPath()];
    expect(succeeds('extract', '-q', path, scratchPath(), '--path', '/c').stderr).toMatch(/warning: \/c: /);
    expect(succeeds('extract', path, out, '--no-verify').stderr).toBe('');
    expect(fs.readFileSync(`${out}/a`)).toEqual(FILES.a);
  });

  test('an unreadable list is a warning', async () => {
    const path = await image();
    await changing(path, (volume) =>
      volume.transact(({ namespace }) => writeOwnFile(namespace.writer, DOUBTS_INO, Buffer.from('junk'))),
    );
    expect(succeeds('cat', path, '/a').stderr).toMatch(/warning: .* go unnamed/);
    expect(succeeds('mkfs', scratchPath(), '--from', path).stderr).toMatch(/go unnamed/);
    succeeds('apply', path, '-', { input: 'mkdir /new' });
  });
});

describe('changing', () => {
  test('sync compares a doubted file although its times match, and that ends the doubt', async () => {
    const tree = makeTree(FILES);
    const volume = await emptyVolume(tree);
    volume.device.write(Buffer.from('wrong'), firstBlockOf(volume, '/a').address * 4096);
    const reopened = Volume.open(volume.device, { writable: true });
    await storeDoubts(reopened, { ...STATES, '/': 'partial' });
    expect(await sync(reopened, tree)).toMatchObject({ updated: 3, changed: true });
    expect(readFile(reopened.root(), '/a')).toEqual(FILES.a);
    expect([...statesOf(reopened), doubtOf(reopened, '/')].filter(Boolean)).toEqual([]);
    expect(statesOf(reopened, 2)).toEqual(Object.values(STATES));
    expect(await sync(reopened, tree)).toMatchObject({ updated: 0 });
  });

  test('writeFile ends a doubt, even with equal bytes, and other edits do not', async () => {
    const { volume } = await doubted();
    await volume.transact((transaction) => {
      transaction.writeFile('/a', FILES.a);
      transaction.setAttributes('/b', { mode: 0o600 });
      transaction.truncate('/c', 50);
    });
    expect(statesOf(volume)).toEqual([undefined, 'partial', 'unverified']);
    await edit(volume, 'truncate', '/c', 0);
    expect(doubtOf(volume, '/c')).toBeUndefined();
  });

  test('a reused inode number inherits nothing', async () => {
    const { volume } = await doubted();
    const { id } = lookup(volume.root(), '/a');
    await edit(volume, 'remove', '/a');
    await edit(volume, 'writeFile', '/new', FILES.a);
    expect([lookup(volume.root(), '/new').id, doubtOf(volume, '/new')]).toEqual([id, undefined]);
  });

  test('diff does not see the list', async () => expect(diff((await doubted()).volume, 1, 2)).toEqual([]));

  test('defrag leaves a doubted file', async () => {
    const data = noise(80_000);
    const volume = await emptyVolume(makeTree({ a: data }));
    for (let at = 0; at < data.length; at += 8192) data[at] ^= 1;
    await edit(volume, 'writeFile', '/a', data);
    await storeDoubts(volume, { '/a': 'unverified' });
    expect(await defrag(volume)).toMatchObject({ rewritten: [], skipped: [{ path: '/a' }] });
    expect(doubtOf(volume, '/a')).toBe('unverified');
  });
});

describe.each(['/', '/b'])('a rollback of %s', (path) => {
  test.each([
    ['writeFile', 'other'],
    ['remove', undefined],
  ])('brings a doubt back after %s', async (method, data) => {
    const { volume } = await doubted();
    await edit(volume, method, '/b', data);
    await rollback(volume, 1, { path });
    await edit(volume, 'mkdir', '/later');
    expect(readFile(volume.root(), '/b')).toEqual(FILES.b);
    expect(statesOf(volume)).toEqual(Object.values(STATES));
  });

  test('refuses to copy a doubtful file, but may leave one as it is', async () => {
    const { volume } = await doubted({ '/b': 'doubtful' });
    await edit(volume, 'setAttributes', '/b', { mode: 0o600 });
    await rollback(volume, 1, { path });
    expect(doubtOf(volume, '/b')).toBe('doubtful');
    await edit(volume, 'writeFile', '/b', 'other');
    await expect(rollback(volume, 1, { path })).rejects.toThrow(/^\/b is not copied from checkpoint 1/);
  });

  test('to sound content ends the doubt', async () => {
    const volume = await emptyVolume(makeTree(FILES));
    await edit(volume, 'writeFile', '/b', Buffer.concat([FILES.b, noise(9000)]));
    await storeDoubts(volume, { '/b': 'doubtful' }, { from: 2 });
    await rollback(volume, 1, { path });
    expect([doubtOf(volume, '/b'), doubtOf(volume, '/b', 3)]).toEqual([undefined, 'doubtful']);
  });
});

describe('streams', () => {
  test('send refuses a doubtful file before any output, and warns of the others', async () => {
    const { volume } = await doubted();
    await expect(send(volume, 2, () => expect.unreachable())).rejects.toThrow(/^\/a is not copied/);
    await edit(volume, 'remove', '/a');
    await streamOf(volume, 3, 2);
    expect(volume.warnings).toEqual([]);
    await streamOf(volume, 3);
    expect(volume.warnings).toEqual([expect.stringMatching(/^\/b: /), expect.stringMatching(/^\/c: /)]);
  });

  test('receive ends the doubts about the files that it replaces whole', async () => {
    const [source, replica] = [await emptyVolume(makeTree(FILES)), await emptyVolume()];
    await edit(source, 'truncate', '/b', 100_000);
    await receive(replica, await streamOf(source, 2));
    await storeDoubts(replica, STATES);
    await source.transact((transaction) => {
      transaction.writeFile('/a', noise(20_000, 'other'));
      transaction.truncate('/b', 90_000);
    });
    await receive(replica, await streamOf(source, 3, 2));
    expect(statesOf(replica)).toEqual([undefined, 'partial', 'unverified']);
    await receive(replica, await streamOf(source, 3), { force: true });
    expect(statesOf(replica).filter(Boolean)).toEqual([]);
  });
});

describe('a log whose checksum fails', () => {
  async function damaged(sumError) {
    const volume = await emptyVolume(undefined, false);
    await edit(volume, 'writeFile', '/filler', noise(4 << 20));
    await volume.transact((transaction) => {
      transaction.writeFile('/a', FILES.a);
      transaction.writeFile('/more', noise(500_000));
    });
    await volume.transact((transaction) => ['/filler', '/more'].forEach((path) => transaction.remove(path)));
    const { address, log } = firstBlockOf(volume, '/a');
    volume.device.write(Buffer.from('wrong'), address * 4096);
    const logs = [{ start: log.start, dataSum: (log.header.dataSum ^ sumError) >>> 0 }];
    await storeDoubts(volume, { '/a': 'partial' }, { logs });
    return { volume, address };
  }

  test.each([
    ['clean', (volume) => clean(volume, { all: true, protect: 0 })],
    ['resize', (volume) => resize(volume, 3 << 20, { protect: 0 })],
  ])('is emptied by %s once it is listed, and the doubt stays', async (_, move) => {
    const { volume, address } = await damaged(0);
    await move(volume);
    expect(firstBlockOf(volume, '/a').address).not.toBe(address);
    expect(doubtOf(volume, '/a')).toBe('partial');
  });

  test('is sent and backed up once it is listed', async () => {
    const { volume } = await damaged(0);
    await streamOf(volume, 'latest');
    expect((await createBackup(volume, [scratchPath()])).damaged).toEqual([]);
  });

  test('is not excused by another that once lay there', async () => {
    const { volume } = await damaged(1);
    await expect(streamOf(volume, 'latest')).rejects.toThrow(/bad checksum/);
    expect((await createBackup(volume, [scratchPath()])).damaged).toHaveLength(1);
    expect((await clean(volume, { all: true, protect: 0 })).damaged).toHaveLength(1);
  });
});

test.each([
  ['is free', (dat, pointer) => dat.pool.mark(pointer, false)],
  ['has no valid address', (dat, pointer) => dat.setAddresses(pointer, 0, 1)],
  [
    'belongs to other checkpoints',
    ({ pool }, pointer) =>
      DatEntry.encode({ start: 2 }, pool.edit(pointer), pool.layout.entryOffset(pointer)),
  ],
])('a checkpoint with a block that %s cannot become a snapshot', async (fault, damage) => {
  const volume = await emptyVolume(makeTree(FILES));
  await edit(volume, 'remove', '/a');
  await volume.transact((transaction) => {
    transaction.writeFile('/later', 'later');
    damage(transaction.namespace.writer.metadata.dat, firstBlockOf(volume, '/a', 1).pointer);
  });
  await expect(edit(volume, 'createSnapshot', 'old', 1)).rejects.toMatchObject({
    code: 'corrupt',
    message: expect.stringMatching(`^checkpoint 1 cannot become a snapshot: .* ${fault}$`),
    hint: expect.stringContaining('lfs salvage IMAGE DEST --at 1'),
  });
  await edit(volume, 'createSnapshot', 'sound', 2);
});

test.skipIf(!has.kernel)(
  'a doubt outlives Linux and its cleaner, until Linux rewrites or deletes the file',
  async () => {
    const names = ['kept', 'appended', 'overwritten', 'truncated', 'deleted'];
    const image = scratchPath();
    await mkfs(image, {
      size: 32 << 20,
      from: makeTree(Object.fromEntries(names.map((name) => [name, noise(20_000, name)]))),
    });
    const { address, id } = await changing(image, async (volume) => {
      await storeDoubts(volume, Object.fromEntries(names.map((name) => [`/${name}`, 'doubtful'])));
      return { ...firstBlockOf(volume, '/kept'), id: lookup(volume.root(), '/deleted').id };
    });
    await inKernel(
      image,
      `attach
    cd $MNT
    mv kept renamed
    echo more >>appended
    dd if=/dev/urandom of=overwritten bs=20000 count=1 iflag=fullblock conv=notrunc
    echo new >truncated
    rm deleted
    head -c 20000 /dev/urandom >successor
    cd /
    clean_everything
    detach`,
    );
    await changing(image, (volume) => {
      const inDoubt = volume
        .root()
        .entries()
        .filter((entry) => entry.load().doubt());
      expect(inDoubt.map(({ name }) => name)).toEqual(['appended', 'renamed']);
      expect(firstBlockOf(volume, '/renamed').address).not.toBe(address);
      expect(lookup(volume.root(), '/successor').id).toBe(id);
    });
    // The walk that a snapshot needs must accept what Linux wrote.
    for (const { cno } of withVolume(image, (volume) => volume.checkpoints()))
      await changing(image, (volume) => edit(volume, 'createSnapshot', undefined, cno));
  },
);
