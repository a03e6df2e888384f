// On a slow disk, reads are planned. The disk here counts how often its head goes back, which no cache or clock can change.
import fs from 'node:fs';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import {
  createBackup,
  diff,
  extractTar,
  find,
  fsck,
  LogReader,
  lookup,
  MemoryDevice,
  mkfs,
  openBackup,
  Volume,
} from '../../lib';
import { unreachable } from '../../lib/base/errors';
import { readBytes } from '../../lib/device/block-device';
import { CacheLoader } from '../../lib/device/host/cache-loader';
import { encodeNode, encodeRoot } from '../../lib/format/map-node';
import { BlockReader } from '../../lib/integrity/block-reader';
import { atOnce } from '../../lib/integrity/read-plan';
import { MapPlan } from '../../lib/metadata/map-plan';
import { BlockMap } from '../../lib/metadata/block-map';
import { walk } from '../../lib/tree/walk';
import { succeeds } from '../support/cli';
import { makeTree } from '../support/volumes/sample-tree';
import { noise } from '../support/random';
import { scratchDirectory, scratchPath } from '../support/scratch';

const BLOCK = 1024;

class CachedDisk extends MemoryDevice {
  returns = 0;
  head = 0;
  cached = new Set();

  constructor(image, slow) {
    super(image.length);
    this.write(image, 0);
    Object.defineProperty(this, 'isSlow', { value: slow });
  }

  touch(offset, length) {
    for (let block = Math.floor(offset / BLOCK); block * BLOCK < offset + length; block++) {
      if (this.cached.has(block)) continue;
      if (block < this.head) this.returns++;
      this.cached.add((this.head = block));
    }
  }

  read(into, offset) {
    this.touch(offset, into.length);
    super.read(into, offset);
  }

  advise(advice, offset, length) {
    if (advice === 'load') this.touch(offset, length);
  }
}

/** The order of the names, of the inodes and of the disk all differ. */
async function scatteredVolume(seal) {
  const image = scratchPath();
  await mkfs(image, { size: 24 << 20, blockSize: BLOCK, blocksPerSegment: 256, seal });
  const volume = Volume.open(image, { writable: true });
  const names = Array.from({ length: 300 }, (_, index) => `/d${(index * 113) % 300}`);
  await volume.transact((transaction) => names.forEach((name) => transaction.mkdir(name)));
  for (let commit = 0; commit < 10; commit++)
    await volume.transact((transaction) => {
      for (let index = commit; index < 300; index += 10)
        transaction.writeFile(`${names[(index * 7) % 300]}/file`, noise(20 * BLOCK, index));
    });
  volume.close();
  return fs.readFileSync(image);
}

async function tarOf(disk) {
  const pieces = [];
  await extractTar(Volume.open(disk).root(), (piece) => pieces.push(Buffer.from(piece)));
  return Buffer.concat(pieces).toString('base64');
}

describe.each([true, false])('with seals: %s', (seal) => {
  let image;
  beforeAll(async () => void (image = await scatteredVolume(seal)));

  test.each([
    ['fsck', (disk) => fsck(disk)],
    ['a walk', (disk) => [...walk(Volume.open(disk).root())].map(({ path }) => path)],
    ['extract', tarOf],
  ])('%s gives the same, and goes back a third as often', async (_, job) => {
    const [unplanned, planned] = [false, true].map((slow) => new CachedDisk(image, slow));
    expect(await job(planned)).toEqual(await job(unplanned));
    expect(planned.returns).toBeLessThan(unplanned.returns / 3);
  });

  test('a search of all checkpoints gives the same', async () => {
    const [unplanned, planned] = [false, true].map((slow) => Volume.open(new CachedDisk(image, slow)));
    expect(await find(planned, 'file')).toEqual(await find(unplanned, 'file'));
  });

  test('a diff that has to compare content gives the same, and goes back a third as often', async () => {
    const device = new CachedDisk(image, false);
    const volume = Volume.open(device, { writable: true });
    const before = volume.metadata.cno;
    await volume.transact((transaction) => {
      for (let index = 0; index < 300; index++) {
        const path = `/d${(index * 113 * 7) % 300}/file`;
        const { mtimeNs } = transaction.stat(path);
        transaction.remove(path);
        transaction.writeFile(path, noise(20 * BLOCK, index < 5 ? 1000 : index), { mtimeNs });
      }
    });
    const changed = readBytes(device, 0, device.size);
    const [unplanned, planned] = [false, true].map((slow) => new CachedDisk(changed, slow));
    const changes = diff(Volume.open(planned), before);
    expect(changes).toEqual(diff(Volume.open(unplanned), before));
    expect(changes.filter(({ change }) => change === 'modified')).toHaveLength(5);
    expect(planned.returns).toBeLessThan(unplanned.returns / 3);
  });

  test('a listing of a backup set announces most of the pieces that it needs', async () => {
    const set = scratchDirectory();
    await createBackup(Volume.open(new CachedDisk(image, false)), [set]);
    const device = openBackup([set]);
    const [announcing, reading] = ['fetchAhead', 'read'].map((name) => vi.spyOn(device.set.pieces, name));
    const paths = (disk) => [...walk(Volume.open(disk).root())].map(({ path }) => path);
    expect(paths(device)).toEqual(paths(new CachedDisk(image, false)));
    const planned = announcing.mock.calls.filter(([, , limit]) => limit === undefined);
    expect(planned.length).toBeGreaterThan(reading.mock.calls.length / 2);
    expect(await tarOf(device)).toEqual(await tarOf(new CachedDisk(image, false)));
    expect((await fsck(openBackup([set]), { scrub: true })).problems).toEqual([]);
  });

  test('a walk of one directory fetches little besides', () => {
    const disk = new CachedDisk(image, true);
    const [first] = Volume.open(disk).root().entries();
    expect([...walk(first.load())]).toHaveLength(1);
    expect(disk.cached.size).toBeLessThan(300);
  });
});

test('a file that was written out of order is fetched ahead, but not for a short read', async () => {
  const [image, source] = [scratchPath(), scratchDirectory()];
  const data = noise(4096 * BLOCK, 0);
  await mkfs(image, { size: 32 << 20, blockSize: BLOCK, blocksPerSegment: 256 });
  for (let stripe = 0; stripe < 4; stripe++) {
    for (let key = stripe; key < 4096; key += 4) data[key * BLOCK] ^= 1;
    fs.writeFileSync(`${source}/file`, data);
    succeeds('sync', '-q', '--checksum', image, source);
  }
  const read = (slow, length) => {
    const disk = new CachedDisk(fs.readFileSync(image), slow);
    const content = lookup(Volume.open(disk).root(), '/file').open();
    const found = Buffer.alloc(length);
    for (let at = 0; at < length; at += 16 * BLOCK) content.read(found.subarray(at, at + 16 * BLOCK), at);
    expect(found.equals(data.subarray(0, length))).toBe(true);
    return disk;
  };
  expect(read(true, data.length).returns).toBeLessThan(read(false, data.length).returns / 10);
  expect(read(true, 16 * BLOCK).cached).toEqual(read(false, 16 * BLOCK).cached);
});

test('a plan fetches what checks a block, also where that lies before the block', async () => {
  const disk = new CachedDisk(await scatteredVolume(false), true);
  const volume = Volume.open(disk);
  const { geometry, blocks } = volume.metadata.ifile().space;
  const lastBlocks = [3, 4, 5].map((segment) => geometry.segmentEnd(segment) - 2);
  blocks.fetch(lastBlocks);
  const fetched = disk.cached.size;
  for (const address of lastBlocks) blocks.read(address);
  expect(disk.cached.size).toBe(fetched);
});

test('a plan does not follow a B-tree node that points at itself', async () => {
  const disk = new CachedDisk(await scatteredVolume(false), true);
  const { geometry } = Volume.open(disk).metadata;
  const address = geometry.segmentStart(50);
  disk.write(encodeNode({ level: 2, keys: [0], pointers: [address] }, BLOCK), address * BLOCK);
  const locate = vi.fn((pointers) => pointers);
  const plan = new MapPlan({ blocks: new BlockReader(disk, geometry), locate }, 1000);
  plan.add(encodeRoot({ level: 3, keys: [0], pointers: [address] }), { data: 'last' });
  expect(atOnce(plan.descend())).toEqual([]);
  expect(locate).toHaveBeenCalledTimes(2);
});

test.each(['raw', 'mend', 'verify'])(
  'a piece of a set that is out of reach is an outage only once it is read, by policy %s',
  async (policy) => {
    const set = scratchDirectory();
    await createBackup(Volume.open(new CachedDisk(await scatteredVolume(true), false)), [set]);
    const device = openBackup([set]);
    const { geometry, blocks } = Volume.open(device).metadata.readBy(policy);
    vi.spyOn(device.set.pieces, 'read').mockImplementation(() => {
      throw unreachable('far:set', 'refused');
    });
    const address = geometry.segmentStart(5) + 100;
    blocks.fetch([address]);
    expect(device.isSlow).toBe(false);
    expect(device.outage).toBeUndefined();
    expect(() => blocks.read(address)).toThrow(/cannot reach/);
    expect(device.outage).toBeDefined();
  },
);

test('a walk of one directory does not warn of rot in the DAT entries of others', async () => {
  const image = scratchPath();
  await mkfs(image, { size: 4 << 20, blockSize: BLOCK, blocksPerSegment: 64 });
  const volume = Volume.open(image, { writable: true });
  for (let index = 0; index < 8; index++)
    await volume.transact((transaction) => {
      transaction.mkdir(`/d${index}`);
      for (let file = 0; file < 10; file++)
        transaction.writeFile(`/d${index}/${file}`, noise(8 * BLOCK, file));
    });
  const addresses = [...volume.metadata.dat.file.map.entries()].map(({ pointer }) => pointer);
  volume.close();
  for (const address of addresses) {
    const rotten = fs.readFileSync(image);
    rotten[address * BLOCK + 100] ^= 1;
    const [unplanned, planned] = [false, true].map((slow) => {
      const reader = Volume.open(new CachedDisk(rotten, slow));
      expect([...walk(lookup(reader.root(), '/d3'))]).toHaveLength(10);
      return reader.warnings;
    });
    expect(planned).toEqual(unplanned);
  }
});

test('fsck reports progress, and so hears signals, while its plans are fetched', async () => {
  const disk = new CachedDisk(await scatteredVolume(true), true);
  let [loads, unheard, most] = [0, 0, 0];
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => 100 * loads);
  disk.advise = (advice) => {
    if (advice !== 'load') return;
    loads++;
    most = Math.max(most, ++unheard);
  };
  await fsck(disk, { onProgress: () => void (unheard = 0) }).finally(() => clock.mockRestore());
  expect(loads).toBeGreaterThan(100);
  expect(most).toBeLessThan(20);
});

test('directories and B-tree nodes lie together, after the data of their log', async () => {
  const image = scratchPath();
  await mkfs(image, { size: 16 << 20, blocksPerSegment: 256 });
  const volume = Volume.open(image, { writable: true });
  const directories = new Set();
  await volume.transact((transaction) => {
    for (let index = 0; index < 100; index++) {
      transaction.mkdir(`/d${index}`);
      transaction.writeFile(`/d${index}/file`, noise(10 * 4096, index));
    }
  });
  for (const entry of volume.root().entries()) directories.add(entry.load().id);
  const reader = new LogReader(volume.device, volume.metadata.geometry);
  for (const segment of [1, 2, 3]) {
    const [log] = reader.logsOf(segment);
    const kinds = reader.blocks(log).map(({ ino, level }) => (level > 0 || directories.has(ino) ? 's' : 'd'));
    // The last block or two of a log go to whatever comes next.
    expect(kinds.join('')).toMatch(/^s?d{150,}s{15,}d{0,2}$/);
  }
  volume.close();
});

test('a load that fails ends all planning, and its failure is given to the next read of that place', () => {
  const fd = fs.openSync(scratchDirectory(), 'r');
  const loader = new CacheLoader(fd);
  loader.expectSlowReads();
  expect(loader.isSlow).toBe(true);
  loader.load(8192, 8192);
  expect(loader.isSlow).toBe(false);
  fs.closeSync(fd);
  // Only a read that reaches the descriptor can find it closed.
  const read = (offset) => () => loader.read(Buffer.alloc(4096), offset);
  expect(read(4096)).toThrow(/EBADF/);
  expect(read(8192)).toThrow(/EISDIR/);
  expect(read(8192)).toThrow(/EBADF/);
});

test('a scrub judges every log by the medium, although the cache has it right', async () => {
  const image = scratchPath();
  await mkfs(image, { size: 8 << 20, blockSize: BLOCK, blocksPerSegment: 64, seal: false });
  const volume = Volume.open(image, { writable: true });
  for (const name of ['/a', '/b', '/c'])
    await volume.transact((transaction) => transaction.writeFile(name, noise(80 * BLOCK, 1)));
  const { space } = volume.metadata.ifile();
  const maps = ['/a', '/b', '/c'].map((name) => new BlockMap(lookup(volume.root(), name).inode.map, space));
  const addresses = maps.flatMap((map) => [0, 79].map((key) => space.locate(map.lookup(key))));
  volume.close();
  for (const address of addresses) {
    const disk = new CachedDisk(fs.readFileSync(image), false);
    disk.advise = (advice) => advice === 'drop' && disk.write(Buffer.from('rot'), address * BLOCK);
    expect((await fsck(disk, { scrub: true })).problems, `block ${address}`).not.toEqual([]);
  }
});

test('gathering leaves the DAT in long runs, and no number taken that is not used', async () => {
  const image = scratchPath();
  const files = Array.from({ length: 400 }, (_, index) => [`d${index}/file`, noise(8 * BLOCK, index)]);
  await mkfs(image, { size: 16 << 20, blockSize: BLOCK, from: makeTree(Object.fromEntries(files)) });
  const volume = Volume.open(image);
  let runs = 0;
  volume.metadata.dat.forEachRun(() => runs++);
  volume.close();
  // Each block of the DAT ends a run, and so does each of the first few directories and nodes.
  expect(runs).toBeLessThan(400);
  expect((await fsck(image, { scrub: true })).problems).toEqual([]);
});
