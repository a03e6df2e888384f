import { attempt, LfsError, orUndefined } from '../../../base/errors.js';
import { decodeSnapshotNames, encodeSnapshotNames, NAMES_INO } from '../../../format/snapshot-names.js';
import type { Evidence } from '../../model/evidence.js';
import { type BlockSource, blankInode, newFacts } from '../../model/facts.js';
import type { MapCheck } from '../blocks/map-check.js';
import type { LinkedTree } from './reconnection.js';

/** The size may be gone with the inode, but names hold no NUL, so they end where the zeros begin. */
function decodeBlocks(blocks: Buffer[]): Map<number, string> {
  const data = Buffer.concat(blocks);
  return decodeSnapshotNames(data.subarray(0, data.findLastIndex((byte) => byte !== 0) + 1));
}

function olderNames({ index }: Evidence, read: (address: number) => Buffer): Map<number, string> | undefined {
  const blocks = index.blocksOf(NAMES_INO).filter(({ level }) => level === 0);
  for (const cno of new Set(blocks.map((block) => block.cno))) {
    const version: Buffer[] = [];
    for (
      let block;
      (block = blocks.find(({ key, cno: written }) => key === version.length && written <= cno));
    ) {
      version.push(read(block.address));
      const names = orUndefined(() => decodeBlocks(version));
      if (names) return names;
    }
  }
  return undefined;
}

/** Checks the snapshot names in the newest tree, and returns the checkpoints that have one. */
export function checkNames(
  evidence: Evidence,
  maps: MapCheck,
  tree: LinkedTree,
  hasBlocks: boolean,
): number[] {
  const { blockSize } = evidence.geometry;
  const facts = tree.inodes.get(NAMES_INO);
  const size = facts ? tree.check.inodeOf(facts).size : 0;
  if (size === 0 && (facts || !hasBlocks)) return [];
  const data = facts ? tree.check.dataOf(facts) : maps.liveBlocks(NAMES_INO, evidence.cno);
  const blocks = [...data].sort(([left], [right]) => left - right).map(([, block]) => maps.content(block));
  const read = attempt(() => decodeBlocks(blocks));
  // A later version's names are not ours to judge.
  if (read instanceof LfsError && read.code === 'unsupported') return [];
  const names = read instanceof LfsError ? olderNames(evidence, (address) => evidence.read(address)) : read;
  const content = names ? encodeSnapshotNames(names) : Buffer.alloc(0);
  if (names === read && size === content.length) return [...names.keys()];

  if (names === read) tree.report('inode-field', NAMES_INO, 'the inode of the snapshot names is damaged');
  else
    tree.report(
      'snapshot-names',
      NAMES_INO,
      `the snapshot names are damaged, ${names ? 'but have an' : 'and have no'} older copy`,
    );
  if (facts) tree.check.release(facts);
  evidence.touched.add(NAMES_INO);
  const replacement = newFacts(NAMES_INO, 'file', 1);
  replacement.fixed = { ...blankInode('file', tree.checkpoint.created), size: content.length };
  replacement.data = new Map<number, BlockSource>();
  for (let key = 0; key * blockSize < content.length; key++)
    replacement.data.set(key, content.subarray(key * blockSize, (key + 1) * blockSize));
  tree.inodes.add(replacement);
  return [...(names?.keys() ?? [])];
}
