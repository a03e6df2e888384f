// What a repair writes follows the damage, and its result does not depend on how much memory there is.
import { expect, test, vi } from 'vitest';
import { fsck, lookup, MemoryDevice, mkfs, readFile, Volume } from '../../lib';
import { ScratchFile } from '../../lib/base/memory/scratch-file';
import { BlockMap } from '../../lib/metadata/block-map';
import { stateOf } from '../support/crash';
import { FailingDisk } from '../support/failing-disk';
import { noise } from '../support/random';
import { overlay } from '../support/volumes/damage';
import { BLOCK, blocksOf, commit, diary, expectSound, loggedBlocks, zero } from '../support/volumes/diary';
import { DESPITE_DOUBTS } from '../support/manifest';

async function emptyVolume(size) {
  const device = overlay(new MemoryDevice(size));
  await mkfs(device, { blockSize: BLOCK, blocksPerSegment: 512, seal: false });
  return device;
}

function addressOf(device, path, key, level, at?) {
  const volume = Volume.open(device);
  const { metadata } = volume;
  const { map } = metadata.ifile(at).get(lookup(volume.root(at), path).id);
  return metadata.dat.address(new BlockMap(map, metadata.space).lookup(key, level));
}

/** Repairs it, and returns the blocks that this wrote of one inode. */
async function repairCounting(device, ino) {
  const known = new Set(loggedBlocks(device).map(({ address }) => address));
  const result = await fsck(device, { repair: 'all' });
  expect(result.problems.map(({ fixed }) => fixed)).toEqual(expect.arrayContaining([true]));
  return loggedBlocks(device).filter((block) => block.ino === ino && !known.has(block.address));
}

test.each([
  ['the first leaf', 0, 1],
  ['a leaf in the middle', 5000, 1],
  ['the last leaf', 11_999, 1],
  ['an inner node', 5000, 2],
])('mending %s of a large file leaves the sound leaves where they are', async (_what, key, level) => {
  const device = await emptyVolume(32 << 20);
  const data = noise(12_000 * BLOCK);
  await commit(device, (edit) => edit.writeFile('/file', data));
  const nodes = blocksOf(device, '/file').filter((block) => block.level === 1).length;
  expect(nodes).toBeGreaterThan(180);
  const ino = lookup(Volume.open(device).root(), '/file').id;
  zero(device, addressOf(device, '/file', key, level));

  const written = await repairCounting(device, ino);
  expect(written.filter((block) => block.level === 0)).toEqual([]);
  // Only the lost node knew which leaves were its own, and it had up to 62.
  expect(written.length).toBeLessThan(level === 1 ? 10 : 72);
  expect(readFile(Volume.open(device).root(), '/file', DESPITE_DOUBTS).equals(data)).toBe(true);
  await expectSound(device);
});

async function snapshotted(count) {
  const device = await emptyVolume(24 << 20);
  await commit(device, (edit) => {
    for (const directory of ['shared', 'busy']) edit.mkdir(`/${directory}`);
    for (let index = 0; index < 300; index++) edit.writeFile(`/shared/file-${index}`, `${index}`);
    for (let index = 0; index < 300; index++) edit.writeFile(`/busy/file-${index}`, `${index}`);
  });
  for (let round = 0; round < count; round++)
    await commit(device, (edit) => {
      edit.writeFile(`/busy/file-${100 + round}`, `round ${round}`);
      edit.createSnapshot(`s${round}`);
    });
  await commit(device, (edit) => edit.writeFile('/last', 'last'));
  return device;
}

test('a directory block that many snapshots share is mended as often as one that two share', async () => {
  const counts = [];
  for (const snapshots of [2, 12]) {
    const device = await snapshotted(snapshots);
    const ino = lookup(Volume.open(device).root(), '/shared').id;
    zero(device, addressOf(device, '/shared', 2, 0));
    const followed = await fsck(device);
    expect(followed.problems.map((problem) => problem.snapshots.length)).toContain(snapshots);
    expect(await fsck(device, { isThorough: true })).toEqual(followed);

    counts.push((await repairCounting(device, ino)).length);
    const volume = Volume.open(device);
    for (let round = 0; round < snapshots; round++) {
      const root = volume.root(`s${round}`);
      const names = ['/shared', '/lost+found'].flatMap((path) => lookup(root, path).entries());
      expect(names).toHaveLength(300);
      expect(String(readFile(root, `/busy/file-${100 + round}`, DESPITE_DOUBTS))).toBe(`round ${round}`);
    }
    if (snapshots > 2) await expectSound(device);
  }
  expect(counts[1]).toBe(counts[0]);
});

test('with its tables in a scratch file, a repair comes to the same', async () => {
  const base = await snapshotted(4);
  zero(base, addressOf(base, '/shared', 2, 0), addressOf(base, '/busy', 0, 1));
  const reads = vi.spyOn(ScratchFile.prototype, 'read');
  vi.stubEnv('SOURCE_DATE_EPOCH', '1800000000');
  const outcomes = [];
  for (const tableBytes of [undefined, 1]) {
    const device = overlay(base);
    outcomes.push([await fsck(device, { repair: 'all', tableBytes }), stateOf(device)]);
    expect(reads.mock.calls.length > 0).toBe(tableBytes === 1);
  }
  vi.unstubAllEnvs();
  reads.mockRestore();
  expect(outcomes[1]).toEqual(outcomes[0]);
});

test('a block that fails while the repair moves it is named, not copied as zeros in silence', async () => {
  const disk = new FailingDisk(await diary());
  const [first, second] = ['/file-0', '/file-1'].map((path) => blocksOf(disk, path)[0].address);
  expect(Math.floor(second / 64)).toBe(Math.floor(first / 64));
  disk.spoil(first * BLOCK, 512);
  const repair = () => (disk.faults.length === 1 && disk.spoil(second * BLOCK, 512), true);
  const { files } = await fsck(disk, { scrub: true, repair });
  expect(files.filter(({ state }) => state === 'partial').map(({ path }) => path)).toEqual([
    '/file-0',
    '/file-1',
  ]);
  expect((await fsck(disk)).problems).toEqual([]);
});
