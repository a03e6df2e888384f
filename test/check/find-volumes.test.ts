// Volumes under another format, under a second mkfs, behind a lost partition table, and past bad sectors.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { afterEach, describe, expect, test, vi } from 'vitest';
import { findVolumes, fsck, LfsError, mkfs, readFile, salvage, Volume } from '../../lib';
import { fails, hashFile, json, succeeds } from '../support/cli';
import { unpack } from '../support/volumes/corpus';
import { has, hasProgram } from '../support/needs';
import { noise } from '../support/random';
import { scratchFile, scratchPath } from '../support/scratch';

const MIB = 1 << 20;
const SIZE = 16 * MIB;
const KEPT = noise(200_000);

afterEach(() => vi.unstubAllEnvs());

/** The bytes of a volume whose /kept lies past the first 2 MiB, with checkpoints 1 to 4. */
async function volumeBytes(options = {}, files = {}) {
  const image = scratchPath();
  await mkfs(image, { size: SIZE, blocksPerSegment: 64, label: 'old', seal: false, ...options });
  const volume = Volume.open(image, { writable: true });
  await volume.transact((change) => change.writeFile('/filler', noise(2 * MIB)));
  await volume.transact((change) => change.remove('/filler'));
  await volume.transact((change) => {
    for (const [path, data] of Object.entries({ '/kept': KEPT, ...files })) change.writeFile(path, data);
  });
  volume.close();
  return fs.readFileSync(image);
}

const withoutFirst = (bytes) => bytes.fill(0, 0, 4096);
const withoutEither = (bytes) => withoutFirst(bytes).fill(0, bytes.length - 4096);
const diskOf = (...parts) =>
  scratchFile(Buffer.concat(parts.map((part) => (typeof part === 'number' ? Buffer.alloc(part) : part))));

async function salvaged(image, options = {}) {
  const copy = scratchPath('salvaged');
  const result = await salvage(image, copy, { owners: false, ...options });
  expect(fs.readFileSync(`${copy}/kept`).equals(KEPT)).toBe(true);
  return result;
}

/** A device on which the 512-byte sectors at `bad` fail until they are written. */
function failing(bytes, ...bad) {
  const hits = (offset, length) => bad.filter((at) => at < offset + length && offset < at + 512);
  const device = {
    name: 'failing',
    size: bytes.length,
    failures: 0,
    bytesRead: 0,
    read(into, offset) {
      if (hits(offset, into.length).length > 0) {
        device.failures++;
        throw new LfsError('io', 'cannot read');
      }
      device.bytesRead += bytes.copy(into, 0, offset, offset + into.length);
    },
    write(data, offset) {
      const healed = hits(offset, data.length);
      bad = bad.filter((at) => !healed.includes(at));
      data.copy(bytes, offset);
    },
    flush() {},
    close() {},
  };
  return device;
}

function expectOnlySalvageHelps(image) {
  const before = hashFile(image);
  fails(1, /lfs salvage/, 'ls', image);
  fails(8, /lfs salvage/, 'fsck', '-y', image);
  expect(hashFile(image)).toBe(before);
}

describe('under another format', () => {
  const swap = (bytes) => (bytes.write('SWAPSPACE2', 4086), bytes);

  test.each([withoutFirst, withoutEither])('the volume is salvaged, and pointed to (%#)', async (wipe) => {
    const image = scratchFile(swap(wipe(await volumeBytes())));
    expectOnlySalvageHelps(image);
    expect(await salvaged(image)).toMatchObject({ checkpoint: 4, notes: [], warnings: [] });
  });

  test.skipIf(!hasProgram('mkswap', 'mkfs.ext4')).each([
    ['mkswap', []],
    ['mkfs.ext4', ['-qF', '-O', '^has_journal', '-N', '16', '-b', '4096', '-E', 'nodiscard']],
  ])('that %s made', async (program, flags) => {
    const image = scratchFile(await volumeBytes());
    execFileSync(program, [...flags, image], { stdio: 'ignore' });
    expectOnlySalvageHelps(image);
    await salvaged(image);
  });

  test('a superblock that has lost only its magic number still gives the label', async () => {
    const bytes = swap(withoutFirst(await volumeBytes())).fill(0, SIZE - 4090, SIZE - 4088);
    expect(await findVolumes(scratchFile(bytes))).toMatchObject([{ label: 'old', size: SIZE }]);
  });

  test('with nothing beneath it, nothing is promised', () => {
    const image = scratchFile(swap(Buffer.alloc(MIB)));
    expect(fails(1, /swap area/, 'ls', image).stderr).not.toMatch(/salvage/);
    fails(1, /found no volume/, 'salvage', image, scratchPath());
    expect(json('salvage', image, '--list')).toEqual([]);
  });
});

describe('under a second mkfs', () => {
  test.each([
    [{}, {}],
    [{}, { blockSize: 1024, blocksPerSegment: 100 }],
    [{ blockSize: 1024, blocksPerSegment: 300 }, { blocksPerSegment: 256 }],
    [{ blocksPerSegment: 256 }, { blocksPerSegment: 16 }],
  ])('%j under %j', async (older, newer) => {
    const image = scratchFile(await volumeBytes(older));
    await mkfs(image, { blocksPerSegment: 64, ...newer, label: 'new', force: true, discard: false });
    expect(succeeds('salvage', image, scratchPath(), '--no-owner').stderr).toMatch(/older volume.*--volume/);
    expect(await findVolumes(image)).toMatchObject([
      { number: 1, offset: 0, label: 'new', checkpoints: { inLogs: [[1, 1]], inCpfile: [[1, 1]] } },
      { number: 2, offset: 0, label: null, checkpoints: { inLogs: [[2, 4]], inCpfile: [[1, 4]] } },
    ]);
    expect(await salvaged(image, { volume: 2 })).toMatchObject({ checkpoint: 4, notes: [] });
  });

  test('that is smaller and has a slow clock, the old spare superblock names the old volume', async () => {
    const bytes = await volumeBytes();
    vi.stubEnv('SOURCE_DATE_EPOCH', '1000');
    const small = scratchPath();
    await mkfs(small, { size: 1.5 * MIB, blocksPerSegment: 16, label: 'new' });
    fs.readFileSync(small).copy(bytes);
    const image = scratchFile(bytes);
    expect(json('salvage', image, '--list')).toMatchObject([
      { label: 'new', superblocks: ['primary', 'secondary'] },
      { label: 'old', size: SIZE, superblocks: ['secondary'] },
    ]);
    expect(succeeds('salvage', image, '--list').stdout).toMatch(
      /Volume +2\n[^]*Label +old\n[^]*cpfile +1\.\.4/,
    );
    await salvaged(image, { volume: 2 });
    fails(1, /no volume 3/, 'salvage', image, scratchPath(), '--volume', 3);
  });

  test("an old volume whose last super root is damaged is not given the new one's logs", async () => {
    const bytes = await volumeBytes();
    const last = bytes.readUInt32LE(1024 + 64) * 4096;
    const end = last + bytes.readUInt32LE(last + 40) * 4096;
    const image = scratchFile(bytes.fill(0, end - 4096, end));
    await mkfs(image, { blocksPerSegment: 64, force: true, discard: false });
    expect(await salvaged(image, { volume: 2 })).toMatchObject({ checkpoint: 4 });
  });

  test('a healthy volume is only sampled', async () => {
    const device = failing(await volumeBytes({ size: 128 * MIB }));
    expect((await salvaged(device)).notices).toEqual([]);
    expect(device.bytesRead).toBeLessThan(32 * MIB);
  });
});

describe('with no partition table', () => {
  describe.each([MIB, 63 * 512, 8192])('at offset %i', (offset) => {
    test.each([
      ['both superblocks', (bytes) => bytes, 'old'],
      ['the spare', withoutFirst, 'old'],
      ['neither', withoutEither, null],
    ])('with %s', async (_, wipe, label) => {
      const image = diskOf(offset, wipe(await volumeBytes({ blocksPerSegment: 256 })));
      expect(await findVolumes(image)).toMatchObject([{ offset, label }]);
      expect(await salvaged(image)).toMatchObject({ notes: [], warnings: [] });
      const before = hashFile(image);
      await expect(fsck(image, { repair: 'all' })).rejects.toMatchObject({
        hint: expect.stringMatching(/lfs salvage/),
      });
      expect(hashFile(image)).toBe(before);
    });
  });

  test('fsck does not take a volume 1 MiB into its first segment for one in place', async () => {
    expectOnlySalvageHelps(
      diskOf(MIB, withoutEither(await volumeBytes({ size: 128 * MIB, blocksPerSegment: 2048 }))),
    );
  });

  test('several volumes are numbered by age, and a copy counts as one of its own', async () => {
    const newer = await volumeBytes({ label: 'newer', blockSize: 2048 });
    vi.stubEnv('SOURCE_DATE_EPOCH', '1000');
    const image = diskOf(MIB, withoutEither(await volumeBytes()), newer, MIB, newer);
    expect((await findVolumes(image)).map(({ offset }) => offset / MIB)).toEqual([17, 34, 1]);
    expect((await salvaged(image)).notices.join()).toMatch(/offset 17825792.*--volume/);
    await salvaged(image, { volume: 3 });
    expect(await findVolumes(image, { offset: 34 * MIB })).toMatchObject([{ number: 1, offset: 34 * MIB }]);
  });

  test('an image that is a file in the volume does not outrank it', async () => {
    const inner = await volumeBytes({ size: 4 * MIB, blocksPerSegment: 16, label: 'inner' });
    vi.stubEnv('SOURCE_DATE_EPOCH', '1000');
    const host = await volumeBytes({ label: 'host' }, { '/inner.img': inner });
    expect((await salvaged(scratchFile(host))).notices).toEqual([]);
    expect(await findVolumes(diskOf(MIB, host))).toMatchObject([{ offset: MIB, label: 'host' }]);
    // With one of the host's logs spoilt, the part of the image in it looks like a volume.
    host[host.indexOf(inner.subarray(1024, 2048)) - 1] ^= 1;
    expect((await findVolumes(diskOf(MIB, withoutEither(host))))[0]).toMatchObject({ offset: MIB });
  });

  test('the search steps over bad sectors, and salvage does not try them again', async () => {
    const bytes = Buffer.concat([Buffer.alloc(MIB), await volumeBytes()]);
    const bad = [0, MIB + 1024, 2 * MIB + 8192];
    const listed = failing(bytes, ...bad);
    expect(await findVolumes(listed)).toMatchObject([{ offset: MIB, superblocks: ['secondary'] }]);
    const device = failing(bytes, ...bad);
    await salvaged(device, { volume: 1 });
    expect(device.failures).toBe(listed.failures);
  });

  test.skipIf(!has.corpus)('fdatasync blocks are rolled forward without a superblock', async () => {
    const image = unpack('crash-fdatasync');
    const [direct, found] = [scratchPath('direct'), scratchPath('found')];
    await salvage(image, direct, { owners: false });
    await salvage(diskOf(MIB, withoutEither(fs.readFileSync(image))), found, { owners: false });
    execFileSync('diff', ['-r', '--no-dereference', direct, found]);
  });

  test('the command wants either DEST or --list', () => {
    fails(2, /Missing.*DEST/, 'salvage', scratchFile(''));
    fails(2, /takes no DEST/, 'salvage', scratchFile(''), 'out', '--list');
  });
});

describe('an unreadable sector', () => {
  const firstBlock = Array.from({ length: 8 }, (_, sector) => sector * 512);

  test.each([[[0]], [[1024]], [firstBlock], [[8192 * 8]], [[SIZE - 4096]]])(
    'at %j hides the volume from nothing',
    async (bad) => {
      const bytes = await volumeBytes();
      const device = failing(bytes, ...bad);
      expect(readFile(Volume.open(device).root(), '/kept').equals(KEPT)).toBe(true);
      expect(device.failures).toBeLessThanOrEqual(5);
      Volume.open(failing(bytes, ...bad), { offset: 0 });
      await salvaged(failing(bytes, ...bad));
      expect((await fsck(failing(bytes, ...bad))).checkpoint).toBe(4);
    },
  );

  test.skipIf(!hasProgram('sfdisk'))('at the start does not hide a GPT', async () => {
    const image = diskOf(MIB, await volumeBytes(), MIB);
    execFileSync('sfdisk', ['-q', '--wipe-partitions', 'never', image], {
      input: 'label: gpt\n2048,32768\n',
    });
    expect(Volume.open(failing(fs.readFileSync(image), ...firstBlock)).info().label).toBe('old');
  });

  test.each([{}, { offset: MIB }])(
    'stops mkfs, which cannot tell what it would destroy (%j)',
    async (place) => {
      const device = failing(Buffer.alloc(SIZE), 0);
      expect(() => Volume.open(device)).toThrow(/first sector/);
      await expect(mkfs(device, { blocksPerSegment: 64, ...place })).rejects.toMatchObject({ code: 'io' });
    },
  );
});
