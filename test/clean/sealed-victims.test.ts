// Of a sealed log the cleaner verifies only what it moves, which must be no less safe.
import { describe, expect, test } from 'vitest';
import { clean, fsck, LogReader, MemoryDevice, Volume } from '../../lib';
import { readBytes } from '../../lib/device/block-device';
import { DAT_INO } from '../../lib/format/inode';
import { FinfoHeader, SummaryHeader } from '../../lib/format/summary';
import { stateOf } from '../support/crash';
import { FailingDisk } from '../support/failing-disk';
import { noise } from '../support/random';
import { commit } from '../support/volumes/diary';
import { logsOf, sealedVolume, span } from '../support/volumes/sealed';

const VICTIM = 1;
const COLUMNS = 16;

/** The victim is one full log, in which the first file and every fourth after it are still live. */
async function thinned({ seal = true } = {}) {
  const { device, logs, owners, spoil, blockSize } = await sealedVolume({ seal });
  const log = logs[VICTIM];
  const blocks = span(log.start, log.header.blocks).filter((address) => owners.get(address));
  const paths = [...new Set(blocks.map((address) => owners.get(address)))];
  const removed = paths.filter((_, index) => index % 4 !== 0);
  await commit(device, (edit) => removed.forEach((path) => edit.remove(path)));
  const dead = blocks.filter((address) => removed.includes(owners.get(address)));
  const live = blocks.filter((address) => !dead.includes(address));
  const deadInColumnOf = (address) =>
    dead.find((other) => other !== address && (other - address) % COLUMNS === 0);
  const tables = log.seal?.shape.tables.flatMap((first) =>
    span(log.start + first, log.seal.shape.tableBlocks),
  );
  const { latest } = stateOf(device);
  return { device, log, live, dead, tables, deadInColumnOf, owners, spoil, blockSize, latest };
}

async function cleanAll(device, victim = VICTIM) {
  const volume = Volume.open(device, { writable: true });
  const { damaged } = await clean(volume, { all: true, protect: 0 });
  const isRefused = damaged.some(({ segment }) => segment === victim);
  if (isRefused) expect(volume.metadata.sufile.isClean(victim)).toBe(false);
  return isRefused ? 'refused' : 'cleaned';
}

async function expectCleanedWhole(device, latest, victim = VICTIM) {
  expect(await cleanAll(device, victim)).toBe('cleaned');
  expect(stateOf(device).latest).toEqual(latest);
  expect((await fsck(device, { scrub: true })).problems).toEqual([]);
}

const namedByScrub = async (device) =>
  (await fsck(device, { scrub: true })).problems.flatMap(({ paths }) => paths ?? []);

test.each([
  ['none of a sealed log', true, 0],
  ['all of an unsealed log', false, 1],
])('the dead blocks that are read are %s', async (_, seal, share) => {
  const { device, dead, blockSize } = await thinned({ seal });
  const read = new Set();
  const watched = Object.assign(new MemoryDevice(device), {
    read(into, offset) {
      for (const address of span(Math.floor(offset / blockSize), Math.ceil(into.length / blockSize)))
        read.add(address);
      MemoryDevice.prototype.read.call(this, into, offset);
    },
  });
  const volume = Volume.open(watched, { writable: true });
  await clean(volume, { protect: 0 });
  expect(volume.metadata.sufile.isClean(VICTIM)).toBe(true);
  expect(dead.filter((address) => read.has(address)).length / dead.length).toBe(share);
});

describe('rot in a live block', () => {
  test('is mended on the way, wherever in a file it lies', async () => {
    const { device, live, spoil, latest } = await thinned();
    for (const address of [...live.slice(0, 14), live.at(-1)]) {
      const copy = new MemoryDevice(device);
      spoil(copy, address);
      await expectCleanedWhole(copy, latest);
    }
  });

  test.each([
    ['a dead block of its column is wrong too', ({ deadInColumnOf }, address) => [deadInColumnOf(address)]],
    ['both tables of the seal are gone', ({ tables }) => tables],
  ])('stays where a scrub finds it if %s', async (_, others) => {
    const volume = await thinned();
    const { device, live, owners, spoil } = volume;
    const address = live[20];
    spoil(device, address, ...others(volume, address));
    expect(await cleanAll(device)).toBe('refused');
    expect(await namedByScrub(device)).toContain(owners.get(address));
  });

  test('is not excused by a table that has rotted to match it', async () => {
    const { device, log, live, tables, owners, blockSize } = await thinned();
    const [address, twin] = [live[20], live[21]];
    device.write(readBytes(device, twin * blockSize, blockSize), address * blockSize);
    const sumOf = (table, block) =>
      (table + 1) * blockSize - 4 * (log.seal.shape.sumsPerBlock - block + log.start);
    for (const table of tables) device.write(readBytes(device, sumOf(table, twin), 4), sumOf(table, address));
    expect(await cleanAll(device)).toBe('refused');
    expect(await namedByScrub(device)).toContain(owners.get(address));
  });

  test('of the DAT itself is mended too', async () => {
    const { device, spoil } = await thinned();
    await commit(device, (edit) => edit.writeFile('/filler', noise(600_000)));
    await commit(device, (edit) => edit.remove('/filler'));
    const { latest } = stateOf(device);
    const { geometry, dat } = Volume.open(device).metadata;
    const oldest = Math.min(...Array.from(dat.file.map.blocks(), ({ pointer }) => pointer));
    const reader = new LogReader(device, geometry);
    expect(
      logsOf(device)
        .slice(0, -1)
        .flatMap((log) => reader.blocks(log)),
    ).toContainEqual(expect.objectContaining({ address: oldest, ino: DAT_INO }));
    spoil(device, oldest);
    await expectCleanedWhole(device, latest, geometry.segmentOf(oldest));
  });
});

test('a live block that cannot be read is made up from the parity', async () => {
  const { device, live, blockSize, latest } = await thinned();
  const disk = new FailingDisk(device);
  disk.spoil(live[20] * blockSize, blockSize, { heals: true });
  await expectCleanedWhole(disk, latest);
});

test.each([
  ['dead blocks beyond mending', ({ dead, deadInColumnOf }) => [dead[0], deadInColumnOf(dead[0])]],
  ['one table of the seal', ({ tables }) => tables.slice(0, 1)],
  ['both tables of the seal', ({ tables }) => tables],
  ['the summary', ({ log }) => [log.start]],
  ['the end of the summary', ({ log }) => [log.start + 1]],
])('rot in %s costs nothing', async (_, where) => {
  const volume = await thinned();
  volume.spoil(volume.device, ...where(volume));
  await expectCleanedWhole(volume.device, volume.latest);
});

describe('a summary that is beyond mending keeps its segment', () => {
  const firstFinfo = SummaryHeader.size;
  test.each([
    ['if it is destroyed', (summary) => summary.fill(0)],
    ['if it names another owner', (summary) => FinfoHeader.fields.ino.set(summary, firstFinfo, 4000)],
    ['if it names other blocks', (summary) => summary.writeUInt32LE(9999, firstFinfo + FinfoHeader.size)],
    ['if it lists fewer files', (summary) => SummaryHeader.fields.finfos.set(summary, 0, 1)],
  ])('%s', async (_, damage) => {
    const { device, log, live, deadInColumnOf, spoil, blockSize } = await thinned();
    const summary = readBytes(device, log.start * blockSize, blockSize);
    damage(summary);
    device.write(summary, log.start * blockSize);
    spoil(device, deadInColumnOf(log.start));
    const liveBytes = () =>
      live.map((address) => readBytes(device, address * blockSize, blockSize).toString('hex'));
    const before = liveBytes();
    expect(await cleanAll(device)).toBe('refused');
    expect(liveBytes()).toEqual(before);
  });
});
