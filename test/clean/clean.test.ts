import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { clean, DatEntry, fsck, MemoryDevice, mkfs, spaceUsage, sync, Volume } from '../../lib';
import { rank, POLICIES } from '../../lib/clean/policies';
import { readBytes } from '../../lib/device/block-device';
import { CheckpointWriter } from '../../lib/volume/write/checkpoint-writer';
import { audit } from '../support/audit';
import { fails, json, lfs } from '../support/cli';
import { expectAtomic, onVolume, RecordingDevice, saveDevice, stateOf } from '../support/crash';
import { reseal } from '../support/volumes/damage';
import { expectKernelRecoversAlike } from '../support/kernel';
import { manifestOf, manifestOfDirectory } from '../support/manifest';
import { has, IN_FULL } from '../support/needs';
import { noise, seededRandom } from '../support/random';
import { makeTree, writeAt } from '../support/volumes/sample-tree';
import { scratchPath } from '../support/scratch';
import { at, churned, contents, expectCutsLoseNothing, HOUR, NOW } from '../support/volumes/churned';

test('the policies rank as their formulas say, with empty segments first', () => {
  const segments = [
    { name: 'old', utilization: 0.9, age: 1000, hotness: 1 },
    { name: 'middle', utilization: 0.6, age: 400, hotness: 0.5 },
    { name: 'sparse', utilization: 0.1, age: 10, hotness: 1 },
    { name: 'cold', utilization: 0.7, age: 20, hotness: 0.001 },
    { name: 'empty', utilization: 0, age: 1, hotness: 1 },
  ];
  const leaders = Object.entries(POLICIES).map(
    ([name, policy]) =>
      `${name}: ${rank(segments, policy)
        .slice(0, 2)
        .map((segment) => segment.name)}`,
  );
  expect(leaders).toEqual([
    'cost-benefit: empty,middle',
    'greedy: empty,sparse',
    'timestamp: empty,old',
    'cost-hotness: empty,cold',
  ]);
});

describe('clean', () => {
  test.each(Object.keys(POLICIES))(
    '%s frees what a dry run predicts, keeps the snapshot, and then has nothing to do',
    async (policy) => {
      const { device, volume } = await churned();
      const before = contents(device);
      const predicted = await clean(volume, { policy, all: true, dryRun: true, ...at(NOW) });
      expect(await clean(volume, { policy, all: true, ...at(NOW) })).toEqual(predicted);
      expect(predicted.freeAfter - predicted.freeBefore).toBeGreaterThan(450_000);
      expect(predicted).toMatchObject({
        // The four blocks of the checkpoint that mkfs has just made.
        heldByProtection: 4096,
        heldBySnapshots: expect.toSatisfy((bytes) => bytes > 50_000),
      });
      expect(contents(device)).toEqual(before);
      for (const { cno } of volume.checkpoints()) manifestOf(volume.root(cno));
      await audit(device);
      expect((await clean(volume, { policy })).segmentsFreed).toBe(0);
    },
  );

  test('keeps recent checkpoints and says so, but not those from a clock far ahead', async () => {
    const { volume } = await churned({
      timeOf: (round) => (round < 6 ? NOW + 1000 * HOUR : round < 9 ? NOW - 2 * HOUR : NOW - 60),
    });
    const recent = [11, 12, 13].map((cno) => manifestOf(volume.root(cno)));
    expect((await clean(volume, { all: true })).heldByProtection).toBeGreaterThan(100_000);
    expect([11, 12, 13].map((cno) => manifestOf(volume.root(cno)))).toEqual(recent);
    expect(
      volume
        .checkpoints()
        .map(({ cno }) => cno)
        .filter((cno) => cno > 1 && cno < 11),
    ).toEqual([5]);
  });

  test('stops at a target, and reads no segment that is empty', async () => {
    const { device, volume } = await churned();
    await volume.transact(
      (transaction) => transaction.writeFile('/gone', noise(400_000)),
      at(NOW - 2 * HOUR),
    );
    await volume.transact((transaction) => transaction.remove('/gone'), at(NOW - 2 * HOUR));
    const empty = spaceUsage(volume)
      .usedSegments.filter(({ current }) => current === 0)
      .map(({ segment }) => segment)
      .slice(-10, -2);
    const read = new Set();
    const watched = Object.assign(new RecordingDevice(device), {
      read(into, offset) {
        read.add(Math.floor(offset / 32768));
        RecordingDevice.prototype.read.call(this, into, offset);
      },
    });
    const target = volume.info().freeBytes + 200_000;
    const result = await clean(Volume.open(watched, { writable: true }), { target });
    expect(result).toMatchObject({ blocksMoved: 0, freeAfter: expect.toSatisfy((free) => free >= target) });
    expect(empty.filter((segment) => read.has(segment))).toEqual([]);
  });

  test('never gives corrupt data a fresh checksum', async () => {
    const image = saveDevice((await churned({ seal: false })).device);
    writeAt(image, fs.readFileSync(image).indexOf(noise(9000, 7).subarray(0, 64)), 'rot');
    fails(3, /segment \d+ was left alone.*bad checksum/, 'clean', image, '--all');
    expect((await fsck(image, { scrub: true })).problems).toMatchObject([
      { code: 'log-checksum', paths: expect.arrayContaining(['/cold-7']) },
    ]);
  });

  describe('frees nothing by a damaged DAT, so that fsck can still restore', () => {
    const entriesOf = ({ dat }) => [dat.pool.layout.entryKey(160), 1024];
    test.each([
      ['a zeroed bitmap', () => [1, 512], (data) => data.fill(0, 8)],
      ['zeroed entries', entriesOf, (data) => data.fill(0)],
      ['lifetimes that end before they start', entriesOf, (data) => everyEntry(data, { end: 0 })],
      ['addresses of other blocks', entriesOf, (data) => everyEntry(data, { block: 40 })],
    ])('%s', async (_, where, damage) => {
      const device = new MemoryDevice(2 << 20);
      await mkfs(device, {
        blockSize: 1024,
        blocksPerSegment: 16,
        seal: false,
        from: makeTree({ file: noise(500_000) }),
      });
      const [before, { metadata }] = [stateOf(device).latest, Volume.open(device)];
      const [key, length] = where(metadata);
      const offset = metadata.dat.file.map.lookup(key) * 1024;
      // Move the head on, so that the damaged log is not the last, whose checksum every opening verifies.
      const volume = Volume.open(device, { writable: true });
      await volume.rewrite((state) => new CheckpointWriter(state.origin()).commit());
      const now = volume.metadata.dat.file.map.lookup(key) * 1024;
      const data = damage(readBytes(device, now, length));
      device.write(data, now);
      if (now !== offset) reseal(device, volume.onDisk.head.log, metadata.geometry);

      const recording = new RecordingDevice(device);
      await expect(clean(Volume.open(recording, { writable: true }), { protect: 0 })).rejects.toThrow(
        /is damaged/,
      );
      expect(recording.operations).toEqual([]);
      await fsck(device, { repair: 'all' });
      expect(stateOf(device).latest).toEqual(before);
    });

    function everyEntry(data, fields) {
      for (let at = 0; at < data.length; at += 32) DatEntry.encode(fields, data, at);
      return data;
    }
  });

  test('on two threads, leaves the same rotten segments alone as a scrub finds', async () => {
    const image = scratchPath();
    await mkfs(image, { size: 256 << 20, blocksPerSegment: 256, seal: false });
    const volume = Volume.open(image, { writable: true });
    const names = Array.from({ length: 400 }, (_, index) => `/${index}`);
    const content = noise(400_000);
    await volume.transact((transaction) => names.forEach((name) => transaction.writeFile(name, content)));
    await volume.transact((transaction) =>
      names.forEach((name, index) => index % 2 && transaction.remove(name)),
    );
    volume.close();
    const rotten = [3, 70, 71, 140];
    for (const segment of rotten) writeAt(image, (segment << 20) + 500_000, 'rot');
    const segmentsIn = (problems) => problems.map(({ message }) => /block (\d+)/.exec(message)[1] >> 8);
    expect(segmentsIn(JSON.parse(lfs('fsck', '--scrub', image, '--json').stdout).problems)).toEqual(rotten);
    const { damaged, segmentsFreed } = JSON.parse(lfs('clean', image, '--protect', 0, '--json').stdout);
    expect(damaged.map(({ segment }) => segment).sort((left, right) => left - right)).toEqual(rotten);
    expect(segmentsFreed).toBeGreaterThan(100);
  });

  async function jammed(fill) {
    const { device, volume } = await churned({ size: 2 << 20 });
    while (volume.info().cleanSegments > 0)
      await volume.rewrite((state) =>
        fill(new CheckpointWriter(state.origin(), { reserve: 'all', ...at(NOW - HOUR) })),
      );
    return { device, volume };
  }

  test('frees a volume with no clean segment at all, safely', async () => {
    const { device } = await jammed((writer) => writer.commit());
    const states = await expectAtomic(
      'jammed',
      device,
      onVolume((volume) => clean(volume, { all: true })),
      { tries: 1, view: contents, carriesOn: false },
    );
    const last = states.findLast(({ id }) => !id.includes('recovery')).device;
    expect(Volume.open(last).info().freeBytes).toBeGreaterThan(1 << 20);
    await audit(last);
    if (has.kernel)
      await expectKernelRecoversAlike(
        [2, 5, 9, 14, 20].map((index) => states[index]),
        { write: false },
      );
  });

  test('--discard makes the image sparse again', async () => {
    const image = saveDevice((await churned()).device);
    const before = contents(image);
    const { discarded, ...result } = json('clean', image, '--all', '--discard');
    expect(Object.keys(result)).toEqual(
      expect.arrayContaining(['segmentsFreed', 'blocksMoved', 'checkpointsDeleted']),
    );
    expect(fs.statSync(image).blocks * 512).toBeLessThanOrEqual((3 << 20) - discarded + 8192);
    expect(contents(image)).toEqual(before);
  });

  test('a reader finds out if the volume was cleaned under it', async () => {
    const { device, volume } = await churned();
    const reader = Volume.open(device);
    await volume.transact((transaction) => transaction.writeFile('/more', noise(100_000)));
    reader.verifyUndisturbed();
    await clean(volume);
    expect(() => reader.verifyUndisturbed()).toThrow(/cleaned while it was being read/);
  });
});

describe('a writer that runs short', () => {
  test.runIf(IN_FULL).each([
    [false, 96],
    [true, 86],
  ])(
    'syncs and prunes for 500 rounds at 80% full, wrapping the log and losing nothing (sealed: %s)',
    async (seal, files) => {
      const device = new MemoryDevice(8 << 20);
      await mkfs(device, { blockSize: 1024, blocksPerSegment: 64, seal });
      const volume = Volume.open(device, { writable: true });
      const random = seededRandom('soak');
      const tree = makeTree(
        Object.fromEntries(
          Array.from({ length: files }, (_, index) => [`${index % 5}/${index}`, noise(62_000, index)]),
        ),
      );
      const expected = new Map();
      let written = 0;
      for (let round = 0; round < 500; round++) {
        for (let count = 0; count < 3; count++) {
          const index = random.below(files);
          writeAt(`${tree}/${index % 5}/${index}`, random.below(22_000), random.bytes(40_000));
          fs.utimesSync(`${tree}/${index % 5}/${index}`, round, round);
        }
        const { checkpoint, bytesWritten } = await sync(volume, tree, { snapshot: `round-${round}` });
        written += bytesWritten;
        if (round % 25 === 0) expected.set(checkpoint, manifestOfDirectory(tree));
        const [oldest, , third] = volume.snapshots();
        if (!third) continue;
        if (expected.has(oldest.cno))
          expect(manifestOf(volume.root(oldest.cno))).toEqual(expected.get(oldest.cno));
        await volume.transact((transaction) => transaction.releaseSnapshot(oldest.cno), { useReserve: true });
      }
      const { current, snapshotsTotal, metadata, size } = spaceUsage(volume);
      expect((current + snapshotsTotal + metadata) / size).toBeGreaterThan(0.8);
      expect(written / size).toBeGreaterThan(8);
      expect(manifestOf(volume.root())).toEqual(manifestOfDirectory(tree));
      await audit(device);
    },
  );

  test('cleans nothing if that would not be enough, and says what is missing', async () => {
    const { device, volume } = await churned();
    const before = stateOf(device);
    await expect(sync(volume, makeTree({ big: noise(4 << 20) }))).rejects.toThrow(
      /even after cleaning, the change needs [\d.]+ MiB more/,
    );
    expect(stateOf(device)).toEqual(before);
    const fits = makeTree({ big: noise(volume.info().freeBytes + 200_000) });
    expect((await sync(volume, fits, { dryRun: true })).added).toBe(1);
    expect(stateOf(device)).toEqual(before);
    expect((await sync(volume, fits)).added).toBe(1);
  });
});

test('a power cut during clean loses nothing', () =>
  expectCutsLoseNothing('clean', (volume) => clean(volume, { all: true })));
