// An image file may hold more than its volume.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { audit } from '../support/audit';
import { fails, hashFile, json, lfs, succeeds } from '../support/cli';
import { noise } from '../support/random';
import { makeTree, writeAt } from '../support/volumes/sample-tree';
import { scratchPath } from '../support/scratch';

const MIB = 1 << 20;

function volumeOf(size, ...flags) {
  const image = scratchPath();
  succeeds('mkfs', image, '--size', size, ...flags);
  return image;
}

const holds = (image, offset, data) => fs.readFileSync(image).subarray(offset).equals(data);

test.each(['+1M', '12M', '16M', 'min'])('resize %s leaves what the file holds further on', async (size) => {
  const image = volumeOf('16M');
  writeAt(image, 23 * MIB, noise(MIB));
  expect(succeeds('resize', image, size).stderr).toMatch(/keeps its length/);
  succeeds('snapshot', 'create', image);
  expect(holds(image, 23 * MIB, noise(MIB))).toBe(true);
  await audit(image);
});

test('growing over other data needs --force', () => {
  const image = volumeOf('16M');
  writeAt(image, 20 * MIB, 'other');
  const before = hashFile(image);
  fails(1, /other data from byte 20971520[^]*--force/, 'resize', image, '30M');
  expect(hashFile(image)).toBe(before);
  expect(json('resize', image, '30M', '--force').size).toBe(fs.statSync(image).size);
});

test("growing never shortens a file, and the volume's own leftovers are not in its way", async () => {
  const image = volumeOf('16M', '--from', makeTree({ large: noise(10 * MIB) }));
  succeeds('sync', image, makeTree({ small: 'small' }));
  writeAt(image, 40 * MIB, 'other');
  succeeds('resize', image, '4M', '--protect', 0);
  fs.truncateSync(image, 32 * MIB);
  succeeds('resize', image, '20M');
  expect(fs.statSync(image).size).toBe(32 * MIB);
  await audit(image);
  succeeds('resize', image, '8M');
  expect(fs.statSync(image).size).toBe(8 * MIB);
});

test('a second volume later in the file keeps its spare superblock', () => {
  const [image, second] = [volumeOf('8M'), fs.readFileSync(volumeOf('4M'))];
  writeAt(image, 10 * MIB, second);
  succeeds('sync', image, makeTree({ file: 'new' }));
  succeeds('fsck', '-fy', image);
  succeeds('resize', image, '+1M');
  expect(holds(image, 10 * MIB, second)).toBe(true);
});

test('undo does not cut off what was appended after the repair', () => {
  const [image, undoFile] = [volumeOf('8M'), scratchPath()];
  writeAt(image, 1100, 'junk');
  const damaged = fs.readFileSync(image);
  expect(lfs('fsck', '-y', image, '--undo-file', undoFile).status).toBe(1);
  fs.appendFileSync(image, 'appended');
  succeeds('undo', image, undoFile);
  expect(holds(image, 0, Buffer.concat([damaged, Buffer.from('appended')]))).toBe(true);
});
