// Nearly every directory is sound, and nothing will ask for its names. Seeing that in its bytes saves making a
// string and an object for each entry. A directory that is not plainly sound gets the full check of pass 7.
// With 1.5 million small files, a check takes 1.8 s with this shortcut and 2.4 s without.
import { DirectoryRecord, ENTRY_TYPES, soundLengthAt } from '../../../format/directory.js';
import { EntryList } from '../../model/inodes/entry-list.js';
import type { Listing } from '../../model/inodes/inode-info.js';

const { ino: INO, nameLength: NAME_LENGTH, fileType: FILE_TYPE } = DirectoryRecord.fields;
const [DOT, SLASH] = [0x2e, 0x2f];
const DIRECTORY = ENTRY_TYPES.indexOf('dir');

/** Gives 1 if the record at `at` is named `.`, 2 if it is named `..`, and otherwise 0. */
function dotsAt(block: Buffer, at: number): number {
  const length = NAME_LENGTH.get(block, at);
  const start = at + DirectoryRecord.size;
  return length <= 2 && block[start] === DOT && block[start + length - 1] === DOT ? length : 0;
}

/**
 * The FNV-1a hash of a record's name, cut to the 30 bits that V8 stores without an allocation. It is -1 for a name
 * that no file can have.
 */
function hashOfName(block: Buffer, at: number): number {
  const start = at + DirectoryRecord.size;
  const end = start + NAME_LENGTH.get(block, at);
  if (end - start <= 2 && (end === start || dotsAt(block, at) > 0)) return -1;
  let hash = 0x811c9dc5 | 0;
  for (let index = start; index < end; index++) {
    const byte = block[index]!;
    if (byte === 0 || byte === SLASH) return -1;
    hash = Math.imul(hash ^ byte, 0x01000193);
  }
  return hash >>> 2;
}

/** Where the next record starts, if the one at `at` is a sound `.` or `..` as `dots` says. Otherwise it gives 0. */
function pastDots(block: Buffer, at: number, dots: number): number {
  const length = soundLengthAt(block, at);
  if (length === 0 || dotsAt(block, at) !== dots) return 0;
  return FILE_TYPE.get(block, at) === DIRECTORY && INO.get(block, at) > 0 ? at + length : 0;
}

/**
 * The listing that `checkDirectory` would give, without the names. It is undefined if that check might find a
 * fault, which includes the case of two names with one hash.
 */
export function soundListing<Block>(
  ino: number,
  blocks: ReadonlyMap<number, Block>,
  read: (block: Block) => Buffer,
): Listing | undefined {
  const inos: number[] = [];
  const typeCodes: number[] = [];
  const hashes = new Set<number>();
  let parent: number | undefined;
  for (let key = 0; key === 0 || key < blocks.size; key++) {
    const source = blocks.get(key);
    if (source === undefined) return undefined;
    const block = read(source);
    let at = 0;
    if (key === 0) {
      const second = pastDots(block, 0, 1);
      at = second && pastDots(block, second, 2);
      if (at === 0 || INO.get(block, 0) !== ino) return undefined;
      parent = INO.get(block, second);
    }
    for (let length; at < block.length; at += length) {
      length = soundLengthAt(block, at);
      if (length === 0) return undefined;
      const named = INO.get(block, at);
      if (named === 0) continue;
      const hash = hashOfName(block, at);
      if (hash < 0) return undefined;
      hashes.add(hash);
      inos.push(named);
      // The set has not grown if an earlier name had the same hash.
      if (hashes.size < inos.length) return undefined;
      typeCodes.push(FILE_TYPE.get(block, at));
    }
  }
  return { entries: EntryList.nameless(inos, typeCodes), parent, isDamaged: false, faults: [] };
}
