// The quick look at a directory must never pass what the full check would not.
import { expect, test } from 'vitest';
import { checkDirectory } from '../../lib/check/passes/7-directories';
import { soundListing } from '../../lib/check/passes/trees/sound-listing';
import { encodeDirectoryBlock, ENTRY_TYPES } from '../../lib/format/directory';
import { seededRandom } from '../support/random';

const INO = 20;
const DOTS = [
  { name: '.', ino: INO, type: 'dir' },
  { name: '..', ino: 2, type: 'dir' },
];
const ODD_NAMES = ['.', '..', '', 'a/b', 'a\0', 'twice', 'twice', '...', '.a', 'a.', '\udcff', 'é'];
const ODD_BYTES = [0, 1, 2, 4, 8, 12, 16, 0x2e, 0x2f, 0xff];

const read = (block) => block;
const contentOf = ({ entries, ...rest }) => ({
  ...rest,
  entries: entries.inos.map((ino, at) => [ino, entries.typeAt(at)]),
});

function randomDirectory({ below, chance, pick }) {
  const blocks = new Map();
  for (let key = 0, count = below(4); key < count; key++) {
    const entries = Array.from({ length: below(6) }, (_, at) => ({
      name: chance(0.1) ? pick(ODD_NAMES) : `${key}-${at}`,
      ino: below(40),
      type: pick(ENTRY_TYPES),
    }));
    const block = encodeDirectoryBlock(key === 0 ? [...DOTS, ...entries] : entries, 1024);
    if (chance(0.4)) block[below(80)] = pick(ODD_BYTES);
    if (!chance(0.05)) blocks.set(key, block);
  }
  return blocks;
}

test('it gives a listing for just the directories in which the full check finds nothing, and the same one', () => {
  const random = seededRandom(process.env.LFS_SEED ?? 1);
  const seen = { sound: 0, faulty: 0 };
  for (let round = 0; round < 5000; round++) {
    const blocks = randomDirectory(random);
    const [quick, full] = [soundListing(INO, blocks, read), checkDirectory(INO, blocks, read, 0)];
    const isSound = full.faults.length === 0;
    expect(quick && contentOf(quick), `round ${round}`).toEqual(isSound ? contentOf(full) : undefined);
    seen[isSound ? 'sound' : 'faulty']++;
  }
  expect(Math.min(seen.sound, seen.faulty)).toBeGreaterThan(1000);
});

test('it leaves two names with one hash to the full check, which passes them', () => {
  const entries = ['costarring', 'liquid'].map((name, at) => ({ name, ino: 30 + at, type: 'file' }));
  const blocks = new Map([[0, encodeDirectoryBlock([...DOTS, ...entries], 1024)]]);
  expect(soundListing(INO, blocks, read)).toBeUndefined();
  expect(checkDirectory(INO, blocks, read, 0).faults).toEqual([]);
});
