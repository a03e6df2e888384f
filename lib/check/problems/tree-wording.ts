// The messages of the findings about the tree of a checkpoint. A `key` is the number of a block within its file.
import { formatSize, plural, toRanges } from '../../base/units.js';
import { describeBlocks } from '../../integrity/restorer.js';
import type { Shows, Wording } from './wording.js';

type Totals = Shows<'inodes' | 'blocks'>;

export interface FilePart {
  ino: number;
  keys: number[];
  blockSize: number;
  /** Of the whole file. */
  size: number;
}

function byteRanges({ keys, blockSize, size }: FilePart): string {
  const ranges = toRanges(keys.toSorted((left, right) => left - right)).map(([first, last]) => {
    const [start, end] = [first * blockSize, Math.min(size, (last + 1) * blockSize)];
    return `${start}..${Math.max(start, end - 1)}`;
  });
  return ranges.join(', ');
}

const ownFile = ({ what, state }: { what: string; state: 'unknown' | 'older' | 'lost' }): string =>
  state === 'unknown'
    ? `${what}, if there were any, are lost with their inode`
    : `${what} are damaged, ${state === 'older' ? 'but have an' : 'and have no'} older copy`;

/** For a finding whose files are too many to list. */
export const inDirectories = (message: string, files: number): string =>
  `${message}: ${files} files in or below these directories`;

export const TREE_WORDING = {
  // Inodes.
  'block-map/ifile': 'the inode or B-tree of the ifile is damaged',
  'inode-field': 'inode {ino} has the wrong {wrong}',
  'inode-older': 'inode {ino} is destroyed, and has a copy in checkpoint {cno}',
  'inode-rebuilt': 'inode {ino} is destroyed',
  'file-too-large': ({ ino, size }: { ino: number; size: number }) =>
    `inode ${ino} has a size of ${formatSize(size)}`,
  'data-doubtful/shortened': 'inode {ino} is to be shortened, and nothing shows where it really ends',
  'file-too-large/data': 'inode {ino} has data past 8 PiB',
  'data-lost/count': ({ ino, count }: { ino: number; count: number }) =>
    `inode ${ino} has lost about ${plural(count, 'block')}`,
  'data-lost': (part: FilePart) => `inode ${part.ino} has lost bytes ${byteRanges(part)}`,
  'data-older': (part: FilePart) =>
    `inode ${part.ino} has lost the last version of bytes ${byteRanges(part)}`,
  'data-doubtful/unproven': (part: FilePart) =>
    `nothing shows that inode ${part.ino} has the last version of bytes ${byteRanges(part)}`,
  'block-map': 'the block map of inode {ino} is damaged',

  // Directories.
  'directory-damaged/gap': 'directory {ino} lacks block {key}',
  'directory-damaged/record': 'block {key} of directory {ino} has a broken record',
  'directory-damaged/empty': 'directory {ino} has no blocks',
  'directory-structure/dots': 'directory {ino} does not start with . and ..',
  'entry-invalid/name': 'directory {ino} has an impossible or repeated name for inode {child}',
  'name-older': 'directory {parent} has names from checkpoint {cno}',
  'entry-invalid': 'entry "{name}" of directory {ino} names inode {child}, which {fault}',
  'directory-structure/type': 'entry "{name}" of directory {ino} has the wrong type',
  'directory-structure/parent': '.. of directory {ino} does not lead to its parent',

  // Links and counts.
  'inode-rebuilt/root': 'the root directory is destroyed',
  'link-count': 'inode {ino} has {says} links, but should have {links}',
  'inode-bitmap/junk': 'free inodes hold junk',
  'inode-bitmap': 'the bitmaps or free counts of the ifile are wrong',
  'cpfile-counts/totals': ({ cno, totals, says }: { cno: number; totals: Totals; says: Totals }) =>
    `checkpoint ${cno} has ${totals.inodes} inodes and ${totals.blocks} blocks, but says ${says.inodes} and ${says.blocks}`,
  unreachable: 'no directory leads to inode {ino}',
  'unfinished-delete': 'inode {ino} was being deleted',
  'orphan-inode': 'inode {ino} was deleted while open, and still holds {count} blocks',
  'data-lost/target': 'symbolic link {ino} has lost its target',

  // The files that lfs keeps in reserved inodes.
  'inode-field/attributes': 'the inode of the extended attributes is damaged',
  'inode-rebuilt/attributes': 'the inode of the extended attributes is destroyed',
  'inode-field/own-file': 'the {field} of {what} is damaged',
  'snapshot-names': ownFile,
  'doubts-lost': ownFile,

  // What files may hold.
  'data-doubtful/misdated': 'the log at block {block} is older than its blocks',
  'data-doubtful/uncommitted': 'the log at block {block} may never have been committed',
  'data-doubtful/unlisted': 'segment {segment} has blocks that no intact summary lists',
  'data-doubtful/unlisted-earlier':
    'segment {segment} has blocks of earlier checkpoints that no intact summary lists, and that differ from the seal',
  'data-doubtful/outdated': 'a later version of the inode may have been lost',
  'data-doubtful/half-lost': 'these may have been changed in checkpoint {cno}, whose end is lost',
  'data-doubtful/contested': 'a pointer and the DAT disagree on which version of a block is the right one',
  'data-doubtful/incomplete': 'the log at block {block} lacks sectors, so its checksum cannot be verified',
  'data-lost/sectors': 'some sectors of block {block} are missing',
  'log-checksum': 'the log at block {block} has a bad checksum',
  'log-checksum/blocks': ({ blocks }: { blocks: number[] }) =>
    `${describeBlocks(blocks)} wrong, beyond what the seal can mend`,
  'block-damaged': ({ blocks, isBorrowed }: { blocks: number[]; isBorrowed: boolean }) =>
    `${describeBlocks(blocks)} damaged, and can be restored from ${isBorrowed ? 'the older copy' : 'the seal'}`,
  'attributes-lost': 'the extended attributes that these may have had are lost',
  'log-checksum/many': 'further logs cannot be verified, with too many files to follow through the snapshots',
  'doubts-lost/every-file': 'any of these may have been on the list of doubts that is lost',
  'attributes-lost/unknown': 'nothing is left to show whether any of these had extended attributes',
  'dat-address/file': 'Linux would read parts of these from the wrong place',
  'doubtful-data': 'an earlier repair left these as {state}',
  'doubtful-data/more': 'an earlier repair left more files as {state}, which `lfs extract --at` names',
} as const satisfies Wording;
