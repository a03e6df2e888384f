// What a repair says must be so, and must stay said.
import fs from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { clean, fsck, salvage, Volume } from '../../lib';
import { readBytes } from '../../lib/device/block-device';
import { lfs } from '../support/cli';
import { crashStates, record, saveDevice } from '../support/crash';
import { overlay } from '../support/volumes/damage';
import {
  BLOCK,
  blocksOf,
  codes,
  commit,
  diary,
  expectSound,
  FILES,
  loggedBlocks,
  named,
  SEGMENT_BLOCKS,
  wrongFiles,
  zero,
} from '../support/volumes/diary';
import { doubtOf } from '../support/volumes/doubts';
import { noise } from '../support/random';
import { scratchPath } from '../support/scratch';

let base;
beforeAll(async () => void (base = await diary()));

const segmentOf = (address) => Math.floor(address / SEGMENT_BLOCKS);
const salvaged = async (device, options = {}) => {
  const out = scratchPath('salvaged');
  const result = await salvage(device, out, { owners: false, ...options });
  const isRight = (path) => fs.existsSync(out + path) && fs.readFileSync(out + path).equals(FILES[path]);
  return { ...result, right: Object.keys(FILES).filter(isRight) };
};

/** Rot in one log, and a destroyed summary later in its segment, for which the segment must be emptied. */
function rotBesideLostSummary() {
  const device = overlay(base);
  const [rotten] = blocksOf(base, '/file-0');
  const { log } = blocksOf(base, '/file-1')[0];
  expect(segmentOf(log.start)).toBe(segmentOf(rotten.address));
  zero(device, rotten.address, log.start);
  return device;
}

test('rot that a repair moves is named then, and by scrubs and reads until the file is rewritten', async () => {
  const device = rotBesideLostSummary();
  expect(named(await fsck(device, { repair: 'all' }))).toContain('/file-0');
  expect(wrongFiles(device)).toEqual(['/file-0']);
  await expectSound(device);
  await clean(Volume.open(device, { writable: true }), { all: true });
  const scrub = await fsck(device, { scrub: true });
  expect([codes(scrub), named(scrub)]).toEqual([['doubtful-data'], ['/file-0', '/file-1']]);
  expect(doubtOf(Volume.open(device), '/file-0')).toBe('doubtful');
  await commit(device, (edit) => {
    edit.writeFile('/file-0', FILES['/file-0']);
    edit.remove('/file-1');
  });
  expect((await fsck(device, { scrub: true })).problems).toEqual([]);
});

test('salvage of an earlier checkpoint knows what a later repair has found', async () => {
  const device = overlay(base);
  const [rotten] = blocksOf(base, '/file-0');
  zero(device, rotten.address);
  const { cno } = Volume.open(device).metadata;
  await fsck(device, { repair: 'all', scrub: true });
  await commit(device, (edit) => edit.createSnapshot('kept', cno));
  await clean(Volume.open(device, { writable: true }), { all: true });
  zero(device, rotten.log.start);
  expect((await salvaged(device, { checkpoint: cno })).notes).toContainEqual(
    expect.objectContaining({ path: '/file-0' }),
  );
});

test('a repair that is cut anywhere leaves that file named', async () => {
  const damaged = rotBesideLostSummary();
  const { operations } = await record(damaged, (device) => fsck(device, { repair: 'all' }));
  for (const { id, device } of crashStates('doubts', damaged, operations, 2))
    expect(named(await fsck(device, { scrub: true })), id).toContain('/file-0');
});

test('a scrub records rot once, and sees more rot in the same log', async () => {
  const device = overlay(base);
  const [first, second] = blocksOf(base, '/file-3');
  zero(device, first.address);
  expect(await fsck(device, { repair: 'safe', scrub: true })).toMatchObject({
    modified: true,
    problems: [{ code: 'log-checksum', fixed: false }],
    files: expect.arrayContaining([{ path: '/file-3', state: 'doubtful' }]),
  });
  expect(await fsck(device, { repair: 'all', scrub: true })).toMatchObject({
    modified: false,
    problems: [{ code: 'doubtful-data' }],
  });
  // The same bytes again, which leaves the blocks where they are.
  await commit(device, (edit) => edit.writeFile('/file-3', FILES['/file-3']));
  expect(named(await fsck(device, { scrub: true }))).toEqual([]);
  zero(device, second.address);
  expect(named(await fsck(device, { scrub: true }))).toEqual(['/file-3']);
});

test.each([
  ['a rotten old copy is not preferred to the live block', (old, live) => [old.address, live.log.start]],
  ['an intact old copy mends the live block', (old, live) => [live.address]],
])('after cleaning, %s', async (_name, aim) => {
  const device = overlay(base);
  await clean(Volume.open(device, { writable: true }), { all: true });
  zero(device, ...aim(blocksOf(base, '/file-0')[1], blocksOf(device, '/file-0')[1]));
  expect((await salvaged(device)).right).toEqual(Object.keys(FILES));
  await fsck(device, { repair: 'all', scrub: true });
  expect(wrongFiles(device)).toEqual([]);
  await expectSound(device);
});

test('a block that vanishes with its summary and its node is named', async () => {
  const device = overlay(base);
  const changed = Buffer.from(FILES['/file-1']).fill(1, 4 * BLOCK, 5 * BLOCK);
  await commit(device, (edit) => edit.writeFile('/file-1', changed));
  await commit(device, (edit) => edit.mkdir('/later'));
  const [data, node] = blocksOf(device, '/file-1').slice(-2);
  zero(device, data.log.start, data.address, node.address);
  expect((await salvaged(device)).notes).toContainEqual(
    expect.objectContaining({ path: '/file-1', state: 'partial' }),
  );
  expect(named(await fsck(device, { repair: 'all' }))).toContain('/file-1');
  await expectSound(device);
});

test('a flipped size is named, and the inodes beside it that another copy bears out are not', async () => {
  const device = overlay(base);
  await commit(device, (edit) => edit.truncate('/file-7', 4100));
  await commit(device, (edit) => edit.createSnapshot());
  const { address } = loggedBlocks(device).findLast(({ ino, key }) => ino === 6 && key === 4);
  const block = readBytes(device, address * BLOCK, BLOCK);
  block[(blocksOf(base, '/file-7')[0].ino % 8) * 128 + 8] ^= 1;
  device.write(block, address * BLOCK);
  expect(named(await fsck(device, { scrub: true }))).toEqual(['/file-7']);
});

test('a gap anywhere in the newest checkpoint costs no file of the one before', async () => {
  const grown = overlay(base);
  await commit(grown, (edit) =>
    [0, 1, 2, 3].forEach((index) => edit.writeFile(`/new-${index}`, noise(20_000, index))),
  );
  const { cno } = Volume.open(grown).metadata;
  const addresses = loggedBlocks(grown).flatMap(({ address, log }) =>
    log.header.cno === cno ? address : [],
  );
  for (let first = addresses[0]; first <= addresses.at(-1); first += 5) {
    const device = overlay(grown);
    device.write(Buffer.alloc(16 * BLOCK), first * BLOCK);
    expect((await salvaged(device)).right, `at ${first}`).toEqual(Object.keys(FILES));
    expect((await salvaged(device, { checkpoint: cno - 1 })).notes, `at ${first}`).toEqual([]);
    await fsck(device, { repair: 'all', scrub: true });
    expect([wrongFiles(device), (await fsck(device)).problems], `at ${first}`).toEqual([[], []]);
  }
});

test.each([false, true])(
  'the super root of an earlier lap is not taken for the last (superblocks lost: %s)',
  async (isHeadless) => {
    const device = await diary(1536 << 10);
    const versions = new Map();
    const write = async (round) => {
      const data = noise(30 * BLOCK, round);
      versions.set((await commit(device, (edit) => edit.writeFile('/hot', data))).checkpoint, data);
    };
    for (let round = 0; round < 40; round++) {
      await write(round);
      if (round % 4 === 3) await clean(Volume.open(device, { writable: true }), { all: true });
    }
    const earlier = readBytes(device, 0, device.size);
    const next = loggedBlocks(device).at(-1).log.header.next;
    for (let round = 40; round < 44; round++) await write(round);
    const sequence = loggedBlocks(device).find(({ log }) => log.start === next).log.header.sequence;
    for (const { log } of loggedBlocks(device).filter(({ log }) => log.header.sequence >= sequence))
      device.write(
        earlier.subarray(log.start * BLOCK).subarray(0, log.header.blocks * BLOCK),
        log.start * BLOCK,
      );
    if (isHeadless) for (const offset of [1024, device.size - 4096]) device.write(Buffer.alloc(1024), offset);
    const result = await fsck(device, { repair: 'all', scrub: true });
    expect(codes(result)).toContain('checkpoints-lost');
    expect(wrongFiles(device)).toEqual([]);
    const isSomeVersion = [...versions.values()]
      .slice(39)
      .some((data) => wrongFiles(device, { '/hot': data }).length === 0);
    expect(isSomeVersion).toBe(true);
    await expectSound(device);
  },
);

test('salvage reaches a checkpoint that was deleted', async () => {
  const device = overlay(base);
  const { cno } = Volume.open(device).metadata;
  await commit(device, (edit) => edit.remove('/file-4'));
  await commit(device, (edit) => edit.deleteCheckpoint(cno));
  expect(() => Volume.open(device).root(cno)).toThrow(/no checkpoint/);
  expect(await salvaged(device, { checkpoint: cno })).toMatchObject({
    checkpoint: cno,
    notes: [],
    right: Object.keys(FILES),
  });
  await expect(salvaged(device, { checkpoint: cno + 9 })).rejects.toThrow(/no checkpoint/);
});

test('the report ends with the state of the files, and says whether their contents were verified', () => {
  const image = saveDevice(rotBesideLostSummary());
  expect(lfs('fsck', '-y', image).stdout).toMatch(
    /May be wrong \(\d\):\n( {2}\/\n)? {2}\/file-0\n {2}\/file-1\nThe other \d files and directories are in order, but their contents were not verified.*--scrub/,
  );
  expect(lfs('fsck', '-n', '--scrub', image)).toMatchObject({
    status: 4,
    stdout: expect.stringMatching(
      /\/file-1\nThe other 7 files and directories are verified.\nKeep your backups/,
    ),
  });
});

test('a spare superblock that lags, and names a damaged log, hides no later checkpoint', async () => {
  const device = overlay(base);
  const spare = readBytes(device, device.size - 4096, 1024);
  const named = loggedBlocks(device).at(-1);
  const later = { '/later': noise(3000), '/last': noise(2000) };
  for (const [path, data] of Object.entries(later))
    await commit(device, (edit) => edit.writeFile(path, data));
  const { log } = loggedBlocks(device).at(-1);
  const between = loggedBlocks(device).findLast((block) => block.log.header.cno === log.header.cno - 1);
  device.write(spare, device.size - 4096);
  zero(device, 1, named.address, between.address, log.start);
  await fsck(device, { repair: 'all', scrub: true });
  expect(wrongFiles(device, { ...FILES, ...later })).toEqual([]);
});
