// A doubt ends when its log is healed or the user accepts the file, and no sooner. Nothing stays stuck meanwhile.
import { beforeAll, describe, expect, test } from 'vitest';
import { clean, createBackup, fsck, lookup, readFile, Volume } from '../../lib';
import { readBytes } from '../../lib/device/block-device';
import { decodeDoubts, encodeDoubts } from '../../lib/format/own/doubts';
import { fails, hashFile, json, lfs } from '../support/cli';
import { crashStates, expectAtomic, record, saveDevice } from '../support/crash';
import { noise } from '../support/random';
import { scratchPath } from '../support/scratch';
import { overlay } from '../support/volumes/damage';
import { BLOCK, codes, commit, diary, expectSound, loggedBlocks, rot, zero } from '../support/volumes/diary';
import { doubtOf, firstBlockOf } from '../support/volumes/doubts';

const RECORD = { repair: 'safe', scrub: true };
const PATHS = ['/d/a', '/d/sub/b', '/c'];

/** Three files in one unsealed log, which a snapshot, a plain checkpoint and the newest checkpoint all have. */
let base, checkpoints, rotten;
beforeAll(async () => {
  base = await diary();
  await commit(base, (edit) => edit.mkdir('/d/sub', { recursive: true }));
  await commit(base, (edit) => {
    for (const path of PATHS) edit.writeFile(path, noise(2 * BLOCK, path));
    edit.createSnapshot('kept');
  });
  for (const mode of [0o600, 0o640]) await commit(base, (edit) => edit.setAttributes('/file-0', { mode }));
  const volume = Volume.open(base);
  checkpoints = ['kept', volume.metadata.cno - 1, 'latest'];
  rotten = firstBlockOf(volume, '/d/a');
  expect(PATHS.map((path) => firstBlockOf(volume, path).log.start)).toEqual(
    PATHS.map(() => rotten.log.start),
  );
});

function withRot() {
  const device = overlay(base);
  rot(device, rotten.address);
  return device;
}

async function recorded(options = {}) {
  const device = withRot();
  await fsck(device, { ...RECORD, ...options });
  expect(inDoubt(device)).toEqual(checkpoints.map(() => PATHS));
  return device;
}

const inDoubt = (device) =>
  checkpoints.map((ref) => PATHS.filter((path) => doubtOf(Volume.open(device), path, ref)));
const NONE = [[], [], []];
const heal = (device, options = {}) => fsck(device, { ...RECORD, healFrom: [base], ...options });
const scrubbed = async (device) => codes(await fsck(device, { scrub: true }));

describe('healing a log', () => {
  test.each([
    ['one by one', undefined],
    ['as ranges', { followed: 0, listed: 100 }],
  ])('ends the doubts that a repair recorded %s, in every checkpoint', async (_, doubtLimits) => {
    const device = await recorded({ doubtLimits });
    const { problems } = await heal(device);
    expect(problems.map(({ code, fixed }) => [code, fixed])).toContainEqual(['doubts-outdated', true]);
    expect(inDoubt(device)).toEqual(NONE);
    expect(await scrubbed(device)).toEqual([]);
    await expectSound(device);
  });

  test('ends those that a writer recorded', async () => {
    const device = withRot();
    await commit(device, (edit) => edit.truncate('/c', BLOCK + 1));
    expect(doubtOf(Volume.open(device), '/c')).toBe('doubtful');
    await heal(device);
    expect(await scrubbed(device)).toEqual([]);
  });

  test('leaves a file in doubt for as long as it has another cause', async () => {
    const device = await recorded();
    await commit(device, (edit) => edit.truncate('/c', BLOCK + 1));
    await commit(device, (edit) => edit.mkdir('/later'));
    const volume = Volume.open(device);
    const { id } = lookup(volume.root(), '/c');
    zero(device, loggedBlocks(device).findLast(({ ino }) => ino === id).log.start);
    await fsck(device, { repair: 'all' });
    await heal(device);
    expect(inDoubt(device).at(-1)).toEqual(['/c']);
  });

  test('leaves in doubt what was copied from the wrong block', async () => {
    const device = withRot();
    await commit(device, (edit) => edit.truncate('/d/a', 100));
    await heal(device);
    expect(inDoubt(device)).toEqual([[], [], ['/d/a']]);
  });

  test('leaves in doubt the file whose rot a cleaner has moved since', async () => {
    const device = await recorded();
    await clean(Volume.open(device, { writable: true }), { all: true, protect: 1e10 });
    await heal(device);
    expect(['kept', 'latest'].map((ref) => doubtOf(Volume.open(device), '/d/a', ref))).toEqual([
      'doubtful',
      'doubtful',
    ]);
  });

  test('can be cut at any write, and run again', async () => {
    const device = await recorded();
    const { operations } = await record(device, heal);
    for (const { id, device: cut } of crashStates('healing', device, operations, 1)) {
      await heal(cut);
      expect(inDoubt(cut), id).toEqual(NONE);
      expect(readFile(Volume.open(cut).root(), '/d/a').equals(noise(2 * BLOCK, '/d/a')), id).toBe(true);
    }
  });
});

test('a directory with a rotten name stays in doubt when lfs adds another, also after healing', async () => {
  const device = overlay(base);
  const { address } = firstBlockOf(Volume.open(device), '/d/sub');
  device.write(Buffer.from('x'), address * BLOCK + readBytes(device, address * BLOCK, BLOCK).indexOf('b'));
  await fsck(device, RECORD);
  for (const name of ['one', 'two']) await commit(device, (edit) => edit.mkdir(`/d/sub/${name}`));
  await heal(device);
  const volume = Volume.open(device);
  expect(
    lookup(volume.root(), '/d/sub')
      .entries()
      .map(({ name }) => name),
  ).toEqual(['one', 'two', 'x']);
  expect(['kept', 'latest'].map((ref) => doubtOf(volume, '/d/sub', ref))).toEqual([undefined, 'doubtful']);
});

describe('--accept', () => {
  test.each([
    [['/d/a'], ['/d/sub/b', '/c']],
    [['d/'], ['/c']],
    [['/c', '/d/sub'], ['/d/a']],
    [['/'], []],
  ])('%j leaves %j in doubt, in every checkpoint', async (accept, left) => {
    for (const doubtLimits of [undefined, { followed: 0, listed: 100 }]) {
      const device = await recorded({ doubtLimits });
      await fsck(device, { accept, quick: true });
      expect(inDoubt(device)).toEqual([left, left, left]);
    }
  });

  test('goes by what the path names in each checkpoint', async () => {
    const device = await recorded();
    await commit(device, (edit) => edit.rename('/c', '/moved'));
    await fsck(device, { accept: ['/c'] });
    const volume = Volume.open(device);
    expect([doubtOf(volume, '/c', 'kept'), doubtOf(volume, '/moved')]).toEqual([undefined, 'doubtful']);
  });

  test('covers rot that is not on record only with a scrub, which then lists it', async () => {
    const device = withRot();
    expect(await fsck(device, { accept: ['/'] })).toMatchObject({ accepted: 0, modified: false });
    expect(await fsck(device, { accept: ['/'], scrub: true })).toMatchObject({
      problems: [{ code: 'log-checksum', paths: expect.arrayContaining(PATHS), fixed: true }],
      files: [],
    });
    expect(await scrubbed(device)).toEqual([]);
    await expectSound(device);
  });

  test('does not cover later rot in the same log, for a scrub, a reader, the cleaner or a backup', async () => {
    const device = await recorded();
    await fsck(device, { accept: ['/'] });
    rot(device, firstBlockOf(Volume.open(device), '/c').address);
    expect(await scrubbed(device)).toEqual(['log-checksum']);
    expect(() => readFile(Volume.open(device).root(), '/c')).toThrow(/bad checksum/);
    expect((await createBackup(Volume.open(device), [scratchPath('set')])).damaged).toHaveLength(1);
    const { damaged } = await clean(Volume.open(device, { writable: true }), { all: true });
    expect(damaged.map(({ segment }) => segment)).toEqual([rotten.segment]);
  });

  test('is atomic', async () => {
    const view = (device) => inDoubt(device);
    await expectAtomic('accept', await recorded(), (device) => fsck(device, { accept: ['/d'] }), {
      view,
      carriesOn: false,
      tries: 1,
    });
  });

  test('as a command writes unless -n is given, and refuses a path that is in no checkpoint', async () => {
    const image = saveDevice(await recorded());
    const before = hashFile(image);
    fails(16, /no checkpoint has \/typo/, 'fsck', '--accept', '/typo', image);
    expect(lfs('fsck', '-n', '--accept', '/c', image).stdout).toContain('1 file would end');
    expect(hashFile(image)).toBe(before);
    expect(json('fsck', '--accept', '/c', '--accept', '/d/a', image).accepted).toBe(2);
    expect(lfs('fsck', '--accept', '/c', image).stderr).toContain('no doubt is on record');
    expect(lfs('fsck', '--scrub', '--accept', '/', image).status).toBe(0);
  });

  test('ends nothing while a repair with a cost is due', async () => {
    const device = await recorded();
    zero(device, firstBlockOf(Volume.open(device), '/file-3').log.start);
    const { accepted, modified, warnings } = await fsck(device, { accept: ['/c'] });
    expect([accepted, modified, warnings]).toEqual([0, false, [expect.stringContaining('-y')]]);
    await fsck(device, { accept: ['/c'], repair: 'all' });
    expect(doubtOf(Volume.open(device), '/c')).toBeUndefined();
  });
});

describe('after one repair with a scrub, the cleaner and a backup take a failed log', () => {
  const ownBlock = (wanted) => loggedBlocks(base).find(wanted).address;
  const WAYS = {
    async 'whose files a writer had put in doubt first'(device) {
      rot(device, rotten.address);
      await commit(device, (edit) => PATHS.forEach((path) => edit.truncate(path, BLOCK + 1)));
    },
    'whose files only a plain checkpoint has': async (device) => {
      await commit(device, (edit) => edit.writeFile('/brief', noise(300 * BLOCK, 'brief')));
      rot(device, firstBlockOf(Volume.open(device), '/brief').address + 70);
      await commit(device, (edit) => edit.remove('/brief'));
    },
    'in which nothing is alive': async (device) => {
      await commit(device, (edit) => [1, 2].forEach((cno) => edit.deleteCheckpoint(cno)));
      rot(
        device,
        ownBlock(({ log }) => log.header.cno === 1),
      );
    },
  };

  test.each(Object.keys(WAYS))('%s', async (way) => {
    const device = overlay(base);
    await WAYS[way](device);
    const backUp = async () => (await createBackup(Volume.open(device), [scratchPath('set')])).damaged;
    expect(await backUp()).not.toEqual([]);
    await fsck(device, RECORD);
    expect(await backUp()).toEqual([]);
    const { damaged } = await clean(Volume.open(device, { writable: true }), { all: true, protect: 1e10 });
    expect(damaged).toEqual([]);
  });
});

test('a cause is stored where a release that knows of none still reads a doubt', () => {
  const doubt = {
    ino: 12,
    state: 'unverified',
    from: 1,
    until: Infinity,
    recorded: 2,
    generation: 0,
    size: 0,
  };
  const table = {
    doubts: [{ ...doubt, cause: 700 }, doubt],
    logs: [
      { start: 64, dataSum: 1, foundSum: 2 },
      { start: 700, dataSum: 3, foundSum: 4, isPending: true },
    ],
  };
  const data = encodeDoubts(table);
  expect(decodeDoubts(data)).toEqual(table);
  expect([data.readUInt32LE(8), data.readUInt16LE(24 + 44), data.readUInt16LE(72 + 44)]).toEqual([1, 6, 0]);
  expect(data.readBigUInt64LE(24 + 96 + 16)).toBe(2n ** 52n + 700n);
});
