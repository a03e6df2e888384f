// fsck on sealed volumes, and --heal-from.
import fs from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { clean, createBackup, fsck, readFile, salvage, undo, Volume } from '../../lib';
import { readBytes } from '../../lib/device/block-device';
import { fails, hashFile, lfs, succeeds } from '../support/cli';
import { crashStates, RecordingDevice, saveDevice, stateOf } from '../support/crash';
import { FailingDisk } from '../support/failing-disk';
import { IN_FULL } from '../support/needs';
import { noise } from '../support/random';
import { scratchDirectory, scratchPath } from '../support/scratch';
import { overlay, survey } from '../support/volumes/damage';
import { codes, commit, expectSound, named } from '../support/volumes/diary';
import { expectHealed, logBytes, logsOf, sealedVolume, span } from '../support/volumes/sealed';
import { firstBlockOf } from '../support/volumes/doubts';

let sealed;
beforeAll(async () => {
  sealed = await sealedVolume();
});

function spoilt(addresses, { device, spoil } = sealed) {
  const damaged = overlay(device);
  spoil(damaged, ...addresses);
  return damaged;
}

const ownersOf = (addresses, { owners } = sealed) =>
  [...new Set(addresses.flatMap((address) => owners.get(address) ?? []))].sort();

describe('any 16 consecutive blocks are mended', () => {
  test('wherever they start in a full log, and across its ends', async () => {
    const { start, header } = sealed.logs[1];
    expect(header.blocks).toBe(256);
    for (const first of span(start - 15, IN_FULL ? 271 : 55, IN_FULL ? 1 : 5))
      await expectHealed(spoilt(span(first, 16)), sealed.device);
  });

  test('in a full log that has the DAT and the last super root', async () => {
    const last = await sealedVolume({ count: 4, blocks: 1800, blocksPerSegment: 1024 });
    expect(last.logs.at(-1).seal.shape).toMatchObject({ columns: 16, hasSuperRoot: true });
    const { start, header } = last.logs.at(-1);
    for (let first = start + header.blocks - 16; first >= start; first -= IN_FULL ? 5 : 19)
      await expectHealed(spoilt(span(first, 16), last), last.device);
  });

  test.each([
    [4096, 2048],
    [1024, 8192],
    [2048, 300],
  ])('with blocks of %d bytes, %d to a segment', async (blockSize, blocksPerSegment) => {
    const large = await sealedVolume({
      blockSize,
      blocksPerSegment,
      blocks: Math.ceil(blocksPerSegment / 25),
    });
    const { start, header, seal } = large.logs[1];
    const { sealStart, parityStart } = seal.shape;
    for (const index of [0, 100, sealStart - 8, parityStart - 1, header.blocks - 16])
      await expectHealed(spoilt(span(start + index, 16), large), large.device);
  });
});

test('any one block of a small log is mended, also in the last one', async () => {
  const device = overlay(sealed.device);
  for (const name of ['/one', '/two']) await commit(device, (edit) => edit.writeFile(name, name));
  for (const { start, header, seal } of logsOf(device).slice(-2)) {
    expect(seal.shape.blocks).toBeLessThanOrEqual(4);
    for (const address of span(start, header.blocks))
      await expectHealed(spoilt([address], { ...sealed, device }), device);
  }
});

test('a check names the block and its file, and writes nothing', async () => {
  const address = sealed.logs[1].start + 50;
  const damaged = new RecordingDevice(spoilt([address]));
  const { problems } = await fsck(damaged, { scrub: true });
  expect(problems).toMatchObject([
    { code: 'block-damaged', paths: ownersOf([address]), cost: null, fixed: false },
  ]);
  expect(problems[0].message).toContain(`block ${address} `);
  expect(damaged.operations).toEqual([]);
});

test('damaged metadata is mended without a scrub, before any method that loses something', async () => {
  const damaged = overlay(sealed.device);
  // The directory is then no longer in the last log, which every check verifies.
  await commit(damaged, (edit) => edit.createSnapshot('later'));
  const bytes = logBytes(damaged);
  const { blocks } = survey(sealed.device);
  const kinds = ['directory block', 'node block'];
  sealed.spoil(damaged, ...kinds.map((wanted) => blocks.find(({ kind }) => kind === wanted).address));
  expect(codes(await fsck(damaged, { repair: 'safe' }))).toEqual(['block-damaged']);
  expect(logBytes(damaged).equals(bytes)).toBe(true);
});

test.each([
  ['two in one column', [40, 56]],
  ['a run of 20', span(60, 20)],
  ['a run of 100', span(60, 100)],
  ['a run of 40 with the summary', span(0, 40)],
])('beyond the parity exactly the wrong files are named: %s', async (_, indices) => {
  const addresses = indices.map((index) => sealed.logs[1].start + index);
  const beyond = addresses.filter((address) =>
    addresses.some((other) => other !== address && (other - address) % 16 === 0),
  );
  const damaged = spoilt(addresses);
  const rescued = await salvage(damaged, scratchPath('out'));
  expect([...new Set(rescued.notes.map(({ path }) => path))].sort()).toEqual(ownersOf(beyond));
  expect(named(await fsck(damaged, { scrub: true, repair: 'all' })).sort()).toEqual(ownersOf(beyond));
  const root = Volume.open(damaged).root();
  const wrong = Object.keys(sealed.files).filter((name) => !readFile(root, name).equals(sealed.files[name]));
  expect(wrong.map((name) => `/${name}`).sort()).toEqual(ownersOf(beyond));
  const again = await fsck(damaged, { scrub: true });
  expect([codes(again), named(again).sort()]).toEqual([['doubtful-data'], ownersOf(beyond)]);
});

test.each([true, false])(
  'unreadable sectors lose nothing, whether a write cures them or not (%s)',
  async (heals) => {
    const disk = new FailingDisk(sealed.device);
    disk.spoil((sealed.logs[1].start + 30) * 1024 + 512, 8 * 1024, { heals });
    disk.spoil(sealed.logs[2].start * 1024, 512, { heals });
    const result = await fsck(disk, { scrub: true, repair: 'safe' });
    expect([result.files, result.problems.filter(({ fixed }) => !fixed)]).toEqual([[], []]);
    // Nothing may be left where it failed.
    for (const { start, end } of disk.faults.splice(0)) disk.write(Buffer.alloc(end - start), start);
    expect(stateOf(disk).latest).toEqual(stateOf(sealed.device).latest);
    expect((await fsck(disk, { scrub: true })).problems).toEqual([]);
    await expectSound(disk);
  },
);

test('a power cut at any point of healing leaves it to be done again', async () => {
  const base = spoilt([...span(sealed.logs[1].start, 16), ...span(sealed.logs[2].start + 9, 5, 3)]);
  const recorder = new RecordingDevice(base);
  await fsck(recorder, { scrub: true, repair: 'safe' });
  expect(recorder.operations.at(-1)).toBe('flush');
  for (const { id, device } of crashStates('healing', base, recorder.operations)) {
    await fsck(device, { scrub: true, repair: 'safe' });
    expect(logBytes(device).equals(logBytes(sealed.device)), id).toBe(true);
  }
});

test('healing can be undone', async () => {
  const [image, undoFile] = [saveDevice(spoilt(span(sealed.logs[1].start + 7, 3))), scratchPath('undo')];
  const before = hashFile(image);
  await fsck(image, { scrub: true, repair: 'safe', undoFile });
  expect(hashFile(image)).not.toBe(before);
  undo(image, undoFile);
  expect(hashFile(image)).toBe(before);
});

test('a log that was never committed is torn, and is not mended into a checkpoint that Linux would not have', async () => {
  const device = overlay(sealed.device);
  await commit(device, (edit) => edit.writeFile('/torn', noise(5000)));
  const { start } = logsOf(device).at(-1);
  for (const offset of [0, device.size - 4096])
    device.write(readBytes(sealed.device, offset, offset ? 4096 : 2048), offset);
  await Volume.open(device, { writable: true }).close();
  sealed.spoil(device, start + 2);
  expect(codes(await fsck(device, { scrub: true, repair: 'safe' }))).toEqual([]);
  expect(stateOf(device).latest).toEqual(stateOf(sealed.device).latest);
});

test('a seal in the content of a file is not taken for one', async () => {
  const plain = await sealedVolume({ seal: false, count: 1 });
  // A log of this very volume, so that the seed of its checksums is right too.
  const source = overlay(plain.device);
  Volume.open(source, { writable: true }).tune({ seal: true });
  await commit(source, (edit) => edit.writeFile('/inner', noise(9000)));
  const { start, header } = firstBlockOf(Volume.open(source), '/inner').log;
  const device = overlay(plain.device);
  const content = readBytes(source, start * 1024, header.blocks * 1024);
  await commit(device, (edit) => edit.writeFile('/image', content));
  await commit(device, (edit) => edit.writeFile('/later', 'later'));
  const { address, log } = firstBlockOf(Volume.open(device), '/image');
  expect(log.start).toBe(start);
  plain.spoil(device, address + 3);
  const result = await fsck(device, { scrub: true });
  expect([codes(result), named(result)]).toEqual([['log-checksum'], expect.arrayContaining(['/image'])]);
});

test('a seal from the lap before is not taken for that of the log over it', async () => {
  const device = overlay(sealed.device);
  const volume = Volume.open(device, { writable: true });
  await volume.transact((edit) => Object.keys(sealed.files).forEach((name) => edit.remove(name)));
  await clean(volume, { all: true, protect: 0 });
  volume.tune({ seal: false });
  const old = sealed.logs[1];
  const isOver = ({ start, seal }) => start === old.start && !seal;
  for (let round = 0; !logsOf(device).some(isOver); round++) {
    await volume.transact((edit) => edit.writeFile('/new', noise(60_000, round)));
    if (round % 20 === 19 && !logsOf(device).some(isOver)) await clean(volume, { all: true, protect: 0 });
  }
  const seal = (old.start + 255) * 1024;
  expect(readBytes(device, seal, 1024).equals(readBytes(sealed.device, seal, 1024))).toBe(true);
  expect((await fsck(device, { scrub: true })).problems).toEqual([]);
  for (const index of [0, 1]) {
    const damaged = spoilt([old.start + index], { ...sealed, device });
    expect(codes(await fsck(damaged, { scrub: true, repair: 'all' }))).not.toContain('block-damaged');
    expect((await fsck(damaged)).problems).toEqual([]);
  }
});

describe.each([true, false])('--heal-from, with seals: %s', (seal) => {
  let volume, wreck;
  beforeAll(async () => {
    volume = await sealedVolume({ seal });
    wreck = () =>
      spoilt([...span(volume.logs[1].start + 20, 100), ...span(volume.logs[2].start, 40)], volume);
  });

  test('an older image', async () => {
    const later = overlay(volume.device);
    await commit(later, (edit) => edit.writeFile('/file-25', 'changed since'));
    const damaged = spoilt(span(volume.logs[1].start + 20, 100), { ...volume, device: later });
    await expectHealed(damaged, later, { healFrom: [volume.device] });
    await expectHealed(wreck(), volume.device, { healFrom: [volume.device] });
  });

  test('a backup set, by the command', async () => {
    const [set, image] = [scratchDirectory(), saveDevice(wreck())];
    await createBackup(Volume.open(volume.device), [set]);
    expect(lfs('fsck', '-p', '--heal-from', set, image)).toMatchObject({
      status: 1,
      stdout: expect.stringMatching(/older copy/),
    });
    expect(fs.readFileSync(image).subarray(2048, -4096).equals(logBytes(volume.device))).toBe(true);
    succeeds('fsck', '-fn', '--scrub', image);
  });

  test('blocks that the cleaner has moved since', async () => {
    const later = overlay(volume.device);
    const writable = Volume.open(later, { writable: true });
    await writable.transact((edit) => span(0, 30, 2).forEach((index) => edit.remove(`/file-${index}`)));
    const { blocksMoved } = await clean(writable, { all: true, protect: 0 });
    expect(blocksMoved).toBeGreaterThan(200);
    const isMoved = ({ kind, address }) => kind === 'data block' && !volume.owners.has(address);
    const moved = survey(later)
      .blocks.filter(isMoved)
      .slice(20, 80)
      .map(({ address }) => address);
    await expectHealed(spoilt(moved, { ...volume, device: later }), later, { healFrom: [volume.device] });
  });

  test('a copy that is wrong too is not believed', async () => {
    const addresses = span(volume.logs[1].start + 20, 2, 16);
    const copy = overlay(volume.device);
    for (const address of addresses) copy.write(Buffer.alloc(1024, 7), address * 1024);
    const damaged = spoilt(addresses, volume);
    const result = await fsck(damaged, { scrub: true, repair: 'all', healFrom: [copy] });
    expect(codes(result)).toEqual(['log-checksum']);
    expect(named(result)).toEqual(expect.arrayContaining(ownersOf(addresses, volume)));
  });

  test.each([
    ['our summary', 0, 3],
    ['the start of our data', 1, 3],
    ['the whole log', 0, Infinity],
  ])('a copy that has gone its own way is not believed, with %s destroyed', async (_, first, count) => {
    const [fork, ours] = [overlay(volume.device), overlay(volume.device)];
    await commit(fork, (edit) => edit.writeFile('/both', noise(9000, 'fork')));
    await commit(ours, (edit) => edit.writeFile('/both', noise(9000, 'ours')));
    const { start, header } = firstBlockOf(Volume.open(ours), '/both').log;
    await commit(ours, (edit) => edit.mkdir('/later'));
    const damaged = spoilt(span(start + first, Math.min(count, header.blocks)), { ...volume, device: ours });
    const result = await fsck(damaged, { scrub: true, repair: 'all', healFrom: [fork] });
    expect(logBytes(damaged).includes(noise(9000, 'fork').subarray(0, 64))).toBe(false);
    expect(named(result)).toContain('/both');
  });

  test('another volume is refused at once', () => {
    fails(
      16,
      /is another volume/,
      'fsck',
      '-n',
      '--heal-from',
      saveDevice(sealed.device),
      saveDevice(volume.device),
    );
  });
});
