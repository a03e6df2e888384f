// Repairs of volumes that have no free segment.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { clean, fsck, Volume } from '../../lib';
import { SEGMENT_ERROR } from '../../lib/format/records';
import { CheckpointWriter } from '../../lib/volume/write/checkpoint-writer';
import { lfs } from '../support/cli';
import { crashStates, record, saveDevice, stateOf } from '../support/crash';
import {
  BLOCK,
  blocksOf,
  codes,
  diary,
  expectSound,
  loggedBlocks,
  SEGMENT_BLOCKS,
  wrongFiles,
  zero,
} from '../support/volumes/diary';
import { noise } from '../support/random';
import { SUFILE_INO } from '../../lib/format/inode';
import { reseal } from '../support/volumes/damage';

/** Uses up even the reserved segments, by writing `pathOf(round)` again and again. */
async function full(pathOf, afterwards = () => {}) {
  const device = await diary(2 << 20);
  const free = () => Volume.open(device).info().cleanSegments;
  const inReserve = (edit) => Volume.open(device, { writable: true }).transact(edit, { useReserve: true });
  for (let round = 0; free() > 4; round++)
    await inReserve((edit) => edit.writeFile(pathOf(round), noise(50 * BLOCK, round)));
  await inReserve((edit) => afterwards(edit, Volume.open(device)));
  // What is left is marked as bad, which may take a commit or two.
  for (const spare of [1, 0]) {
    await Volume.open(device, { writable: true }).rewrite((state) => {
      const writer = new CheckpointWriter(state.origin(), { reserve: 'all' });
      const { sufile } = writer.metadata;
      const clean = [...Array(state.geometry.segments).keys()].filter((segment) => sufile.isClean(segment));
      for (const segment of clean.slice(spare)) sufile.update(segment, { flags: SEGMENT_ERROR });
      writer.commit();
    });
  }
  // So is the one that was to be written next.
  const { address, log } = loggedBlocks(device).findLast(({ ino }) => ino === SUFILE_INO);
  const { geometry, sufile } = Volume.open(device).metadata;
  const next = loggedBlocks(device).at(-1).log.header.next / SEGMENT_BLOCKS;
  device.write(Buffer.from([SEGMENT_ERROR]), address * BLOCK + sufile.layout.offset(next) + 12);
  reseal(device, log, geometry);
  expect(free()).toBe(0);
  return device;
}

/** Also destroys a node and a summary. */
async function fullAndDamaged(...args) {
  const device = await full(...args);
  zero(
    device,
    blocksOf(device, '/file-4').find(({ level }) => level > 0).address,
    blocksOf(device, '/file-1')[0].log.start,
  );
  return device;
}

/** The volume is still full, but there is room to clean it. */
async function expectSoundOnceCleaned(device) {
  expect((await fsck(device)).problems).toEqual([]);
  await clean(Volume.open(device, { writable: true }), { all: true });
  await expectSound(device);
}

test('segments that hold nothing needed are used, and a cut anywhere loses nothing', async () => {
  const damaged = await fullAndDamaged(
    () => '/hot',
    (edit, volume) =>
      volume
        .checkpoints()
        .slice(0, -1)
        .forEach(({ cno }) => edit.deleteCheckpoint(cno)),
  );
  let result;
  const repaired = await record(damaged, async (device) => (result = await fsck(device, { repair: 'all' })));
  expect(codes(result)).not.toContain('no-room');
  expect([result.failure, wrongFiles(repaired)]).toEqual([null, []]);
  for (const { id, device } of crashStates('full', damaged, repaired.operations, 1)) {
    expect((await fsck(device, { repair: 'all' })).failure, id).toBe(null);
    expect(stateOf(device).latest, id).toEqual(stateOf(repaired).latest);
  }
  await expectSoundOnceCleaned(repaired);
});

test('plain checkpoints are given up for room only with consent', async () => {
  const device = await fullAndDamaged(() => '/hot');
  expect(
    await fsck(device, { repair: (problems) => !problems.some(({ code }) => code === 'no-room') }),
  ).toMatchObject({ modified: false });
  const result = await fsck(device, { repair: 'all' });
  expect(result.problems).toContainEqual(
    expect.objectContaining({ code: 'no-room', fixed: true, cost: expect.any(String) }),
  );
  expect(wrongFiles(device)).toEqual([]);
  await expectSoundOnceCleaned(device);
});

test('where all is live, an image file grows, and a device is left as it was', async () => {
  const device = await fullAndDamaged((round) => `/cold-${round}`);
  const image = saveDevice(device);
  expect(await fsck(device, { repair: 'all' })).toMatchObject({
    modified: false,
    failure: expect.stringMatching(/too little free space/),
  });
  expect((await fsck(image, { repair: 'all' })).problems).toContainEqual(
    expect.objectContaining({ code: 'image-too-small', fixed: true }),
  );
  expect([fs.statSync(image).size > device.size, wrongFiles(image), (await fsck(image)).problems]).toEqual([
    true,
    [],
    [],
  ]);
});

test('an image that has lost its end is repaired in the space that it gets back', async () => {
  const device = await fullAndDamaged((round) => `/cold-${round}`);
  const image = saveDevice(device);
  fs.truncateSync(image, (device.size * 5) / 8);
  expect((await fsck(image, { repair: 'all' })).problems.filter(({ fixed }) => !fixed)).toEqual([]);
  expect([fs.statSync(image).size, wrongFiles(image), (await fsck(image)).problems]).toEqual([
    device.size,
    [],
    [],
  ]);
});

test('a volume with no free segment gets a warning not to write to it', async () => {
  const advice = 'No segment is free, so Linux hangs if it writes here.';
  expect(lfs('fsck', '-n', saveDevice(await full((round) => `/cold-${round}`))).stdout).toContain(advice);
  expect(lfs('fsck', '-n', saveDevice(await diary())).stdout).not.toContain(advice);
});
