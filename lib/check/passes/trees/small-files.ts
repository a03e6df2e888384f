// Most inodes are small files that were written in one go. Recognising those where they lie, with no object made,
// halves the garbage of a check. Whatever is not plainly one gets the full examination.
import { typeOfMode } from '../../../base/file-mode.js';
import { Inode, MAX_ID, SECTOR_SIZE } from '../../../format/inode.js';
import { directRunAt } from '../../../format/map-node.js';
import type { MapCheck } from '../blocks/map-check.js';

const { mode, links, uid, gid, ctimeNsec, mtimeNsec, pad, size, sectors, map } = Inode.fields;

export class SmallFiles {
  /** Of the last one that was accepted. */
  blocks = 0;
  youngest = 0;

  constructor(
    private readonly maps: MapCheck,
    private readonly blockSize: number,
  ) {}

  /** True only for a file with one link in which `InodeCheck.examine` would find nothing. Its blocks are then marked. */
  accept(ino: number, block: Buffer, at: number, cno: number): boolean {
    const blocks = Math.ceil(size.get(block, at) / this.blockSize);
    const isPlain =
      blocks > 0 &&
      typeOfMode(mode.get(block, at)) === 'file' &&
      links.get(block, at) === 1 &&
      sectors.get(block, at) === blocks * (this.blockSize / SECTOR_SIZE) &&
      uid.get(block, at) <= MAX_ID &&
      gid.get(block, at) <= MAX_ID &&
      ctimeNsec.get(block, at) < 1e9 &&
      mtimeNsec.get(block, at) < 1e9 &&
      pad.get(block, at) === 0;
    const pointer = isPlain ? directRunAt(block, at + map.offset, blocks) : 0;
    const youngest = pointer === 0 ? undefined : this.maps.scanRun(ino, pointer, blocks, cno);
    if (youngest === undefined) return false;
    this.blocks = blocks;
    this.youngest = youngest;
    return true;
  }
}
