import fc from 'fast-check';
import { expect, test } from 'vitest';
import { MemoryDevice, mkfs, readFile, Volume } from '../../lib';
import { audit } from '../support/audit';
import { noise } from '../support/random';

async function freshVolume(blocksPerSegment, blockSize = 1024, size = 8 << 20, seal = true) {
  const device = new MemoryDevice(size);
  await mkfs(device, { blockSize, blocksPerSegment, seal });
  return { device, volume: Volume.open(device, { writable: true }) };
}

function commit(volume, files, options = {}) {
  const transaction = volume.begin(options);
  for (const [path, data] of Object.entries(files)) transaction.writeFile(path, data);
  return transaction.commit();
}

test.each([
  [16, false],
  [64, false],
  [16, true],
  [64, true],
])(
  'a commit may end at every block of a %i-block segment, and the next one follows on (sealed: %s)',
  async (perSegment, seal) => {
    const endings = new Set();
    let loneSuperRoots = 0;
    for (let blocks = 0; blocks < 3 * perSegment; blocks++) {
      const { device, volume } = await freshVolume(perSegment, 1024, 8 << 20, seal);
      const data = noise(blocks * 1024);
      commit(volume, { '/first': data });
      const last = (await audit(device)).at(-1);
      endings.add((last.start + last.header.blocks) % perSegment);
      if (last.header.finfos === 0) loneSuperRoots++;
      commit(volume, { '/second': 'after' });
      await audit(device);
      expect(readFile(volume.root(), '/first').equals(data)).toBe(true);
    }
    // Exactly full, one block left, and a super root that alone spills into the next segment.
    expect([...endings]).toEqual(expect.arrayContaining([0, perSegment - 1, seal ? 4 : 2]));
    expect(loneSuperRoots).toBeGreaterThan(0);
  },
);

test('any commits on any geometry leave the logs, the sufile and the DAT in agreement', async () => {
  const commits = fc.array(
    fc.dictionary(fc.constantFrom('/a', '/b', '/c', '/d'), fc.oneof(fc.nat(5000), fc.nat(400_000))),
    { minLength: 1, maxLength: 5 },
  );
  await fc.assert(
    fc.asyncProperty(
      fc.integer({ min: 16, max: 150 }),
      fc.constantFrom(1024, 4096),
      fc.constantFrom(0, 8192, 2 ** 23),
      commits,
      async (perSegment, blockSize, spillBytes, rounds) => {
        const { device, volume } = await freshVolume(perSegment, blockSize, 32 << 20);
        const history = [];
        for (const sizes of rounds) {
          const files = Object.fromEntries(
            Object.entries(sizes).map(([path, size]) => [path, noise(size, history.length)]),
          );
          history.push([commit(volume, files, { spillBytes }).checkpoint, files]);
          await audit(device);
        }
        for (const [cno, files] of history) {
          for (const [path, data] of Object.entries(files))
            expect(readFile(volume.root(cno), path).equals(data)).toBe(true);
        }
      },
    ),
    { numRuns: 60 },
  );
});

test('a commit that spans many sufile blocks and DAT groups, in several logs a segment, is whole', async () => {
  for (const perSegment of [16, 20_000]) {
    const { device, volume } = await freshVolume(perSegment, 1024, 300 << 20);
    const data = noise(30 << 20);
    commit(volume, { '/large': data }, { spillBytes: 512 << 10 });
    expect(Math.max(...(await audit(device)).map((log) => log.header.blocks))).toBe(
      Math.min(perSegment, 8192),
    );
    expect(readFile(volume.root(), '/large').equals(data)).toBe(true);
  }
});

test('data goes out before the commit, and running out of space leaves the old state', async () => {
  const { device, volume } = await freshVolume(32);
  commit(volume, { '/kept': 'kept' });
  const transaction = volume.begin();
  transaction.writeFile('/streamed', noise(1 << 20));
  expect(Volume.open(device).info()).toMatchObject({ clean: false, checkpoint: 2 });
  expect(() => transaction.writeFile('/too-much', noise(8 << 20))).toThrow(/is full/);
  expect(() => transaction.commit()).toThrow(/has ended/);
  expect(volume.info()).toMatchObject({ clean: true, checkpoint: 2 });
  commit(volume, { '/later': noise(100_000) });
  await audit(device);
  expect(
    volume
      .root()
      .entries()
      .map(({ name }) => name),
  ).toEqual(['kept', 'later']);
});
