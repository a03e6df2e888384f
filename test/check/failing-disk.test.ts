// Repairs on a disk with bad sectors, and on an image that was rescued from one.
import { beforeAll, describe, expect, test } from 'vitest';
import { fsck, salvage, Volume } from '../../lib';
import { readBytes } from '../../lib/device/block-device';
import { SEGMENT_ERROR } from '../../lib/format/records';
import { reviseSuperblock } from '../../lib/format/superblock';
import { fails, lfs } from '../support/cli';
import { saveDevice } from '../support/crash';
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
  SEGMENT_BLOCKS,
  wrongFiles,
  zero,
} from '../support/volumes/diary';
import { FailingDisk } from '../support/failing-disk';
import { noise } from '../support/random';
import { scratchFile, scratchPath } from '../support/scratch';

let base, last;
beforeAll(async () => {
  base = await diary();
  last = loggedBlocks(base).at(-1).log;
});

function flagged(device) {
  const { sufile } = Volume.open(device).metadata;
  return [...sufile.usedSegments()].filter((segment) => sufile.usage(segment).flags & SEGMENT_ERROR);
}

const PLACES = {
  'the first sector': () => 0,
  'the first superblock': () => 1024,
  'the second superblock': () => base.size - 4096,
  'a block of data': () => blocksOf(base, '/file-1')[2].address * BLOCK,
  'the last summary': () => last.start * BLOCK,
  'the super root': () => (last.start + last.header.blocks - 1) * BLOCK,
  'the block after the last log': () => (last.start + last.header.blocks) * BLOCK,
  'the next segment': () => last.header.next * BLOCK + 4096,
  'a free segment': () => 30 * SEGMENT_BLOCKS * BLOCK + 8192,
};

describe.each([true, false])('where a write heals it: %s', (heals) => {
  test.each(Object.entries(PLACES))(
    'a bad sector in %s stops nothing, and is not used again',
    async (place, offsetOf) => {
      const disk = new FailingDisk(base);
      const offset = offsetOf();
      // After a crash, so that the log is followed too.
      for (const at of [1024, base.size - 4096])
        disk.write(reviseSuperblock(readBytes(base, at, 1024), { state: 0 }), at);
      disk.spoil(offset, 512, { heals });
      const lost = place === 'a block of data' ? ['/file-1'] : [];
      const { notes } = await salvage(disk, scratchPath('salvaged'), { owners: false });
      expect(notes.filter(({ state }) => state === 'partial').map(({ path }) => path)).toEqual(lost);
      const result = await fsck(disk, { repair: 'all', scrub: true });
      expect(result.problems.filter(({ fixed }) => !fixed)).toEqual([]);
      expect(result.files.filter(({ state }) => state === 'partial').map(({ path }) => path)).toEqual(lost);
      expect(wrongFiles(disk)).toEqual(lost);
      expect((await fsck(disk)).problems).toEqual([]);
      if (/first|second/.test(place)) return void (await commit(disk, (edit) => edit.mkdir('/more')));

      expect(flagged(disk)).toEqual([Math.floor(offset / BLOCK / SEGMENT_BLOCKS)]);
      disk.hits = 0;
      await commit(disk, (edit) => edit.writeFile('/fill', noise(Volume.open(disk).info().freeBytes * 0.85)));
      await fsck(disk, { scrub: true });
      expect(disk.hits).toBe(0);
    },
  );
});

test('a segment that reads but takes no write is flagged, and the repair goes elsewhere', async () => {
  const disk = new FailingDisk(base);
  zero(disk, blocksOf(base, '/file-1').find(({ level }) => level > 0).address);
  const first = last.header.next / SEGMENT_BLOCKS + 1;
  disk.spoil(first * SEGMENT_BLOCKS * BLOCK, 2 * SEGMENT_BLOCKS * BLOCK, { reads: true });
  expect(codes(await fsck(disk, { repair: 'all' }))).toEqual(['block-map', 'bad-sectors']);
  expect([flagged(disk), wrongFiles(disk)]).toEqual([[first, first + 1], []]);
});

test('a whole repair tries a bad page only a few times', async () => {
  const disk = new FailingDisk(base);
  const { address } = blocksOf(base, '/file-4')[12];
  disk.spoil((address - (address % 4)) * BLOCK, 4096);
  expect((await fsck(disk, { repair: 'all', scrub: true })).unreadableSectors).toBe(8);
  expect(disk.hits).toBeLessThanOrEqual(4);
});

describe("ddrescue's map", () => {
  const hex = (number) => `0x${number.toString(16).toUpperCase().padStart(8, '0')}`;
  function rescued(status = '-') {
    const device = overlay(base);
    const { address } = blocksOf(base, '/file-3')[1];
    const [start, end] = [address * BLOCK, (address + 1) * BLOCK];
    zero(device, address);
    const areas = [
      [0, start, '+'],
      [start, BLOCK, status],
      [end, base.size - end, '+'],
    ];
    const lines = areas.map(([at, size, state]) => `${hex(at)}  ${hex(size)}  ${state}`);
    return {
      device,
      map: [
        '# Mapfile. Created by GNU ddrescue',
        `${hex(start)}     +               1`,
        '#      pos        size  status',
        ...lines,
        '',
      ].join('\n'),
    };
  }

  test.each(['-', '?', '*', '/'])(
    'makes a gap of status %s a loss, with no scrub, and no bad segment',
    async (status) => {
      const { device, map } = rescued(status);
      expect((await fsck(device)).problems).toEqual([]);
      const mapfile = scratchFile(status === '?' ? `\ufeff${map.replaceAll('\n', '\r\n')}` : map);
      const loss = { path: '/file-3', state: 'partial' };
      expect((await salvage(device, scratchPath('out'), { owners: false, mapfile })).notes).toContainEqual(
        expect.objectContaining(loss),
      );
      const { problems, files } = await fsck(device, { repair: 'all', mapfile });
      expect(files).toContainEqual(loss);
      expect(problems).toContainEqual(
        expect.objectContaining({ message: expect.stringMatching(/lost bytes 1024..2047/) }),
      );
      expect([flagged(device), (await fsck(device, { mapfile })).problems]).toEqual([[], []]);
      if (status === '-') await expectSound(device);
    },
  );

  test('is of the whole disk, and one that is no map is refused', () => {
    const { device, map } = rescued();
    const image = saveDevice(device);
    expect(lfs('fsck', '-n', image, '--mapfile', scratchFile(map))).toMatchObject({
      status: 4,
      stdout: expect.stringMatching(/Partly lost \(1\):\n {2}\/file-3/),
    });
    const disk = scratchFile(Buffer.concat([Buffer.alloc(1 << 20), readBytes(device, 0, device.size)]));
    const shifted = map.replace(/^(0x\w+)( {2}0x)/gm, (_, at, rest) => hex(Number(at) + (1 << 20)) + rest);
    expect(
      lfs('salvage', disk, scratchPath('out'), '--no-owner', '--mapfile', scratchFile(shifted)).stdout,
    ).toMatch(/^partial +\/file-3: .*1024..2047/m);
    fails(
      8,
      /no position, size and status in line 2/,
      'fsck',
      image,
      '--mapfile',
      scratchFile('0 +\nnonsense\n'),
    );
    fails(8, /shows nothing as rescued/, 'fsck', image, '--mapfile', scratchFile(''));
    fails(8, /goes backwards in line 2/, 'fsck', image, '--mapfile', scratchFile('0 4096 +\n512 512 -\n'));
  });
});

test('Linux leaves a flagged segment alone', async () => {
  const disk = new FailingDisk(base);
  disk.spoil(blocksOf(base, '/file-1')[2].address * BLOCK, 512);
  await fsck(disk, { repair: 'all', scrub: true });
  disk.faults = [];
  expect(Object.keys(FILES).length - wrongFiles(disk).length).toBe(7);
  await expectSound(disk);
});
