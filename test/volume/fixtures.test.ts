// What users stored with any release must open in this one.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { readFile, undo } from '../../lib';
import { decodeSnapshotNames, encodeSnapshotNames } from '../../lib/format/snapshot-names';
import { fixturePath, unpackFixture } from '../support/fixtures';
import { withVolume } from '../support/manifest';

test('a volume with snapshot names, version 1', () => {
  withVolume(unpackFixture('names-v1.img.gz'), (volume) => {
    expect(volume.snapshots().map(({ cno, name }) => [cno, name])).toEqual([
      [2, 'monday'],
      [3, 'mardi gras ✓'],
    ]);
    expect(['monday', 'latest'].map((ref) => String(readFile(volume.root(ref), '/link')))).toEqual([
      'first\n',
      'second\n',
    ]);
    expect(String(readFile(volume.root(), '/docs/caf\udce9'))).toBe('0123456789'.repeat(8000));
  });
});

test('names of a later version, or with a bad checksum, are refused and not misread', () => {
  const names = () => encodeSnapshotNames(new Map([[2, 'name']]));
  expect(() => decodeSnapshotNames(names().fill(2, 8, 9))).toThrow(/format 2, which is newer/);
  expect(() => decodeSnapshotNames(names().fill(0, 27, 28))).toThrow(/bad checksum/);
});

test('an undo file, version 1', () => {
  const image = unpackFixture('undo-v1.img.gz');
  undo(image, fixturePath('undo-v1'));
  expect(
    fs.readFileSync(image).equals(fs.readFileSync(unpackFixture('names-v1.img.gz')).subarray(0, 700_000)),
  ).toBe(true);
});
