import { IFILE_INO, Inode } from '../../../format/inode.js';
import type { Evidence } from '../../model/evidence.js';
import { type BlockSource, isSaneMetadataInode } from '../../model/facts.js';
import type { MapCheck } from './map-check.js';
import type { MetadataFile } from '../../model/diagnosis.js';

/**
 * The blocks of the cpfile, the sufile or an ifile. A map that merely lacks some looks sound, so
 * `isComplete` has a say too.
 */
export function readMetadataFile(
  evidence: Evidence,
  maps: MapCheck,
  { ino, raw, cno }: { ino: number; raw: Buffer; cno: number },
  isComplete: (blocks: Map<number, BlockSource>) => boolean,
): MetadataFile {
  const inode = Inode.decode(raw);
  const blocks = new Map<number, BlockSource>();
  const isStale = evidence.anchor.isStale && ino !== IFILE_INO;
  const scan = isStale ? undefined : maps.scan(ino, inode.map, cno, blocks);
  if (scan && isSaneMetadataInode(raw) && isComplete(blocks))
    return { blocks, count: scan.blocks, lost: [], unproven: [] };

  maps.release(ino, inode.map, cno);
  const rebuilt = maps.rebuilder.rebuild(
    ino,
    { map: inode.map, sectors: inode.sectors, size: 0 },
    cno,
    isStale,
  );
  const isUnchanged = scan && isSaneMetadataInode(raw) && rebuilt.blocks.size === blocks.size;
  if (isUnchanged)
    return { blocks, count: maps.scan(ino, inode.map, cno, blocks)!.blocks, lost: [], unproven: [] };
  // An older version of a whole block would bring back what has since been deleted. Its readers do better.
  maps.releaseBlocks(
    rebuilt.older.map((key) => rebuilt.blocks.get(key)!),
    cno,
  );
  for (const key of rebuilt.older) rebuilt.blocks.delete(key);
  return {
    blocks: rebuilt.blocks,
    count: undefined,
    lost: [...rebuilt.lost, ...rebuilt.older],
    unproven: rebuilt.unproven,
  };
}
