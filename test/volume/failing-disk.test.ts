// The ordinary writers, on a disk with bad sectors.
import { describe, expect, test } from 'vitest';
import { clean, createBackup, MemoryDevice, mkfs, readFile, resize, spaceUsage, Volume } from '../../lib';
import { SEGMENT_DIRTY, SEGMENT_ERROR } from '../../lib/format/records';
import { audit } from '../support/audit';
import { firstBlockOf } from '../support/volumes/doubts';
import { noise } from '../support/random';
import { makeTree } from '../support/volumes/sample-tree';
import { scratchPath } from '../support/scratch';
import { FailingDisk } from '../support/failing-disk';

const SIZE = 8 << 20;
const OLD = noise(300_000);

async function sample() {
  const disk = new FailingDisk(SIZE);
  await mkfs(disk, { from: makeTree({ old: OLD }), seal: false });
  const volume = Volume.open(disk, { writable: true });
  return { disk, volume, geometry: volume.metadata.geometry };
}

const write = (volume, path, data, options?) =>
  volume.transact((transaction) => transaction.writeFile(path, data), options);
const remove = (volume, path) => volume.transact((transaction) => transaction.remove(path));
const editSufile = (volume, edit) =>
  volume.transact((transaction) => {
    edit(transaction.namespace.writer.metadata.sufile);
    transaction.setAttributes('/', { mtimeNs: BigInt(transaction.checkpoint) });
  });

describe('a dead superblock', () => {
  test.each([0, SIZE - 4096])('at byte %i stops no commit', async (offset) => {
    const { disk, volume } = await sample();
    disk.spoil(offset, 4096);
    await write(volume, '/new', 'new', { dryRun: true });
    await write(volume, '/new', 'new');
    volume.tune({ label: 'going' });
    await resize(volume, SIZE / 2);
    await createBackup(volume, [scratchPath()]);
    expect(volume.info()).toMatchObject({ clean: true, label: 'going', size: SIZE / 2 });
    expect(String(readFile(volume.root(), '/new'))).toBe('new');
  });

  test.each([
    ['still reads', (disk) => disk.spoil(SIZE - 4096, 4096, { reads: true })],
    ['has a dead twin', (disk) => [0, SIZE - 4096].forEach((offset) => disk.spoil(offset, 4096))],
  ])('that %s fails the commit', async (_, spoil) => {
    const { disk, volume } = await sample();
    spoil(disk);
    await expect(write(volume, '/new', 'new')).rejects.toThrow('cannot write');
    disk.faults = [];
    expect(Volume.open(disk).info().checkpoint).toBe(1);
  });
});

test('a bad sector beside a superblock stops no dry run, and does not turn into zeros', async () => {
  const { disk, volume } = await sample();
  disk.spoil(SIZE - 8192, 4096);
  await write(volume, '/new', 'new', { dryRun: true });
  disk.faults = [];
  disk.write(Buffer.from('back'), SIZE - 8192);
  disk.spoil(SIZE - 8192, 4096);
  const [overlay, data] = [new MemoryDevice(disk), Buffer.alloc(4)];
  overlay.write(Buffer.alloc(512), SIZE - 4096);
  expect(() => overlay.read(data, SIZE - 8192)).toThrow('cannot read');
  disk.faults = [];
  overlay.read(data, SIZE - 8192);
  expect(String(data)).toBe('back');
});

describe('an unreadable block where a stale log might be', () => {
  const nextOf = ({ onDisk: { head, geometry } }) => geometry.segmentOf(head.log.header.next);

  test('is erased, right after the last log and at the start of the next segment', async () => {
    const { disk, volume } = await sample();
    const { start, header } = volume.onDisk.head.log;
    for (const block of [start + header.blocks, header.next]) disk.spoil(block * 4096, 4096, { heals: true });
    await write(volume, '/new', noise(500_000));
    expect(disk.faults).toEqual([]);
    await audit(disk);
  });

  test('makes a writer pass over a clean segment', async () => {
    const { disk, volume, geometry } = await sample();
    const segment = nextOf(volume) + 1;
    disk.spoil(segment * geometry.segmentSize, 4096);
    await write(volume, '/new', noise(500_000));
    expect([disk.hits, volume.metadata.sufile.isClean(segment)]).toEqual([1, true]);
  });

  test('does not expose the live blocks of a segment that is wrongly marked clean', async () => {
    const { disk, volume, geometry } = await sample();
    await editSufile(volume, (sufile) => sufile.free(1));
    disk.spoil(geometry.segmentSize, 4096, { heals: true });
    const onlyThatOne = (transaction) => {
      const { supply } = transaction.namespace.writer;
      supply.choose = () => (supply.excluded.has(1) ? undefined : 1);
      transaction.writeFile('/new', noise(500_000));
    };
    await expect(volume.transact(onlyThatOne)).rejects.toThrow(
      /segment 1 is marked free but holds live blocks/,
    );
    expect(readFile(volume.root(), '/old', { verify: false }).equals(OLD)).toBe(true);
  });
});

describe('a segment that is marked as bad', () => {
  /** In the second half of the volume, with `/late` in it. */
  async function withLateFile() {
    const made = await sample();
    await write(made.volume, '/filler', noise(5 << 20));
    await write(made.volume, '/late', noise(600_000));
    await remove(made.volume, '/filler');
    return { ...made, segment: firstBlockOf(made.volume, '/late').segment + 1 };
  }

  test('is left alone if it is empty', async () => {
    const { disk, volume, geometry } = await sample();
    const bad = [Math.floor(geometry.segments / 4), geometry.segments - 3];
    await editSufile(volume, (sufile) =>
      bad.forEach((segment) => sufile.update(segment, { flags: SEGMENT_ERROR })),
    );
    for (const segment of bad) disk.spoil(segment * geometry.segmentSize, geometry.segmentSize);
    for (const round of [1, 2, 3]) {
      await write(volume, '/churn', noise(3 << 20, round));
      await remove(volume, '/churn');
      await clean(volume, { all: true, protect: 0, discard: true });
    }
    expect(spaceUsage(volume).dead).toBeLessThan(2 * geometry.segmentSize);
    expect(await createBackup(volume, [scratchPath()])).toMatchObject({ damaged: [], volumeDamaged: false });
    await expect(resize(volume, bad[1] * geometry.segmentSize + 4096)).rejects.toThrow(/marked as bad/);
    await resize(volume, SIZE / 2);
    const { sufile } = volume.metadata;
    expect([disk.hits, sufile.usage(bad[0]).flags]).toEqual([0, SEGMENT_ERROR]);
    expect(sufile.header().cleanSegments + [...sufile.usedSegments()].length).toBe(volume.info().segments);
  });

  test('is not read for its dead blocks', async () => {
    const { disk, volume, geometry, segment } = await withLateFile();
    await editSufile(volume, (sufile) => sufile.update(segment, { flags: SEGMENT_DIRTY | SEGMENT_ERROR }));
    await remove(volume, '/late');
    disk.spoil(segment * geometry.segmentSize, geometry.segmentSize);
    await clean(volume, { all: true, protect: 0, discard: true });
    spaceUsage(volume);
    expect(await createBackup(volume, [scratchPath()])).toMatchObject({ damaged: [], volumeDamaged: false });
    await resize(volume, SIZE / 2);
    expect(disk.hits).toBe(0);
    await audit(disk);
  });

  test('gives up its live blocks to a backup and to shrinking', async () => {
    const { disk, volume, geometry, segment } = await withLateFile();
    const before = await createBackup(volume, [scratchPath()]);
    await editSufile(volume, (sufile) => sufile.update(segment, { flags: SEGMENT_DIRTY | SEGMENT_ERROR }));
    disk.spoil(segment * geometry.segmentSize, geometry.segmentSize, { reads: true });
    const after = await createBackup(volume, [scratchPath()]);
    expect([after.volumeDamaged, after.bytesRead > before.bytesRead]).toEqual([false, true]);
    await resize(volume, SIZE / 2);
    expect(readFile(volume.root(), '/late').equals(noise(600_000))).toBe(true);
    await audit(disk);
  });
});
