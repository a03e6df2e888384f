// The quick look at an inode must never pass what the full examination would not.
import { beforeAll, expect, test, vi } from 'vitest';
import { fsck, lookup, MemoryDevice, mkfs, Volume } from '../../lib';
import { PlainInodes } from '../../lib/check/passes/trees/plain-inodes';
import { readBytes } from '../../lib/device/block-device';
import { noise } from '../support/random';
import { overlay, reseal, survey } from '../support/volumes/damage';

const PATHS = ['/direct', '/leaf', '/directory'];
const base = new MemoryDevice(2 << 20);
let layout, inodes;

beforeAll(async () => {
  await mkfs(base, { blockSize: 1024, blocksPerSegment: 64, seal: false, blockCount: true });
  const volume = Volume.open(base, { writable: true });
  await volume.transact((transaction) => {
    for (const [name, blocks] of Object.entries({ before: 1, direct: 3, leaf: 8, after: 2 }))
      transaction.writeFile(`/${name}`, noise(blocks * 1024 - 9));
    transaction.mkdir('/directory');
    transaction.createSnapshot();
  });
  await volume.transact((transaction) => transaction.writeFile('/directory/later', 'later'));
  inodes = PATHS.map((path) => lookup(volume.root(), path).id);
  layout = survey(base);
});

test('it takes a small file, one with a single leaf, and a directory', async () => {
  const accept = vi.spyOn(PlainInodes.prototype, 'accept');
  expect((await fsck(base)).problems).toEqual([]);
  const { calls, results } = accept.mock;
  const types = inodes.map((ino) => results[calls.findIndex(([asked]) => asked === ino)].value);
  accept.mockRestore();
  expect(types).toEqual(['file', 'file', 'dir']);
});

test.each(['inode', 'node', 'node entry', 'finfo', 'binfo', 'DAT entry'])(
  'with a wrong field in each %s, the check says the same with it and without',
  async (kind) => {
    const sites = layout.sites.filter(
      (site) => site.kind === kind && (kind === 'DAT entry' || inodes.includes(site.inodes[0])),
    );
    let found = 0;
    for (const { fields, offset, log } of sites)
      for (const [name, field] of Object.entries(fields))
        for (const [at, bits] of [
          [0, 0x01],
          [Math.min(1, field.size - 1), 0x04],
          [Math.min(7, field.size - 1), 0x40],
        ]) {
          const [device, place] = [overlay(base), offset + field.offset + at];
          device.write(Buffer.of(readBytes(device, place, 1)[0] ^ bits), place);
          reseal(device, log, layout.geometry);
          const result = await fsck(device);
          expect(result, `${name}, byte ${place}`).toEqual(await fsck(device, { isThorough: true }));
          found += Number(result.problems.length > 0);
        }
    expect(found).toBeGreaterThan(0);
  },
);
