// Pass 7: the blocks of one directory.
import { attempt, LfsError } from '../../base/errors.js';
import { decodeName, isDotName, isPlainName } from '../../base/names.js';
import {
  type DirectoryEntry,
  DirectoryRecord,
  ENTRY_TYPES,
  recordLength,
  scanDirectoryBlock,
} from '../../format/directory.js';
import { EntryList } from '../model/entry-list.js';
import { MAX_ENTRY } from '../model/evidence.js';
import type { ProblemCode } from '../problems.js';

export interface Listing {
  /** Without `.` and `..`. */
  entries: EntryList;
  /** What `..` says, if it could be read. */
  parent: number | undefined;
  /** Whether names may be missing. */
  isDamaged: boolean;
  faults: [ProblemCode, string][];
}

/** Whatever in a broken block still looks like a record. */
function scavenge(block: Buffer, from: number): DirectoryEntry[] {
  const entries: DirectoryEntry[] = [];
  for (let at = from; at + recordLength(1) <= block.length;) {
    const { ino, nameLength, fileType } = DirectoryRecord.decode(block, at);
    const start = at + DirectoryRecord.size;
    const type = ENTRY_TYPES[fileType];
    const name =
      ino > 0 && ino < MAX_ENTRY && type && start + nameLength <= block.length
        ? decodeName(block, start, start + nameLength)
        : '';
    const isRecord = isPlainName(name) || isDotName(name);
    if (isRecord) entries.push({ name, ino, type });
    at += isRecord ? recordLength(nameLength) : 8;
  }
  return entries;
}

/** The entries of a block, and whether that is surely all of them. */
export function readDirectoryBlock(block: Buffer): { entries: DirectoryEntry[]; isWhole: boolean } {
  const entries: DirectoryEntry[] = [];
  let reached = 0;
  const failure = attempt(() =>
    scanDirectoryBlock(block, (entry, offset) => {
      entries.push(entry);
      reached = offset + 8;
    }),
  );
  if (!(failure instanceof LfsError)) return { entries, isWhole: true };
  return { entries: entries.concat(scavenge(block, reached)), isWhole: false };
}

export function startsDirectory(block: Buffer, ino: number): boolean {
  const [first] = readDirectoryBlock(block).entries;
  return first?.name === '.' && first.ino === ino;
}

/** `blocks` are in order of key. */
export function checkDirectory<Block>(
  ino: number,
  blocks: Map<number, Block>,
  read: (block: Block) => Buffer,
): Listing {
  const listing: Listing = { entries: new EntryList(), parent: undefined, isDamaged: false, faults: [] };
  const damaged = (message: string): void => {
    listing.isDamaged = true;
    listing.faults.push(['directory-damaged', message]);
  };
  const names = new Set<string>();
  let expected = 0;
  for (const [key, source] of blocks) {
    const block = read(source);
    if (key !== expected) damaged(`directory ${ino} lacks block ${expected}`);
    expected = key + 1;
    const { entries, isWhole } = readDirectoryBlock(block);
    if (!isWhole) damaged(`block ${key} of directory ${ino} has a broken record`);
    if (key === 0) {
      const [self, parent] = entries;
      listing.parent = entries.find(({ name }) => name === '..')?.ino;
      const startsWell =
        self?.name === '.' &&
        self.ino === ino &&
        parent?.name === '..' &&
        self.type === 'dir' &&
        parent.type === 'dir';
      // The kernel takes the first two records as they come, even one that is not in use.
      const first = DirectoryRecord.decode(block);
      const areFirst =
        first.ino === ino && DirectoryRecord.fields.ino.get(block, first.length) === parent?.ino;
      if (isWhole && !(startsWell && areFirst))
        listing.faults.push(['directory-structure', `directory ${ino} does not start with . and ..`]);
    }
    const kept: DirectoryEntry[] = [];
    for (let index = 0; index < entries.length; index++) {
      const entry = entries[index]!;
      // What stands in the place of the dot entries, and names a directory, is one of them misspelt.
      if (
        key === 0 &&
        index < 2 &&
        (isDotName(entry.name) || (isWhole && (entry.ino === ino || !isPlainName(entry.name))))
      )
        continue;
      const isNew = names.size < names.add(entry.name).size;
      if (isNew && isPlainName(entry.name)) kept.push(entry);
      else
        listing.faults.push([
          'entry-invalid',
          `directory ${ino} has an impossible or repeated name for inode ${entry.ino}`,
        ]);
    }
    listing.entries.add(kept);
  }
  if (expected === 0) damaged(`directory ${ino} has no blocks`);
  return listing;
}
