// A pass changes entries in the DAT, the cpfile and the sufile. The kernel writes each such block again, with all its other
// entries and under a new checksum, which would make rot in a cold block permanent. So those that have a seal are verified too.
import type { Restoration } from '../../integrity/sources.js';
import { Metadata } from '../../metadata/metadata.js';
import type { VolumeState } from '../../volume/state.js';
import type { Listing } from './contents.js';

/** It reads the entries that are to be changed, and so the nodes that lead to them. */
export type TableReader = (tables: Metadata) => void;

/** What freeing a segment changes, whichever of its blocks are live. */
export function entriesOf({ segment, blocks, datBlocks }: Listing): TableReader {
  return ({ dat: { pool, file }, sufile }) => {
    for (const { pointer } of blocks) pool.read(pointer);
    for (const group of new Set(blocks.map(({ pointer }) => pool.layout.groupOf(pointer)))) {
      file.read(pool.layout.bitmapKey(group));
      file.read(pool.layout.descriptorKey(group));
    }
    for (const { key, level } of datBlocks) file.map.lookup(key, level);
    sufile.usage(segment);
  };
}

export function checkpointEntries(cnos: readonly number[]): TableReader {
  return ({ cpfile }) => {
    for (const cno of cnos) cpfile.find(cno);
  };
}

/** Throws if `read` meets a block that is wrong for good. It returns the restorations of those that have to be mended first. */
export function verifyTables({ metadata, integrity }: VolumeState, read: TableReader): Restoration[] {
  const addresses = new Set<number>();
  const blocks = metadata.blocks.with({ policy: 'refuse-wrong', onRead: (at) => void addresses.add(at) });
  // The state's own tables would answer from their caches, which do not tell what was mended.
  read(new Metadata(blocks, metadata.superRoot, metadata.cno));
  return integrity.restorer.all.filter(({ mends }) => [...mends.keys()].some((at) => addresses.has(at)));
}
