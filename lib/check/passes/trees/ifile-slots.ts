// What the ifile of one checkpoint says about an inode number: its bit in the bitmap, and the slot that holds the
// inode. `ExaminedInodes` moves it from checkpoint to checkpoint, and hands it each slot.
import { typeOfMode } from '../../../base/file-mode.js';
import { IFILE_INO, Inode } from '../../../format/inode.js';
import type { Checkpoint } from '../../../format/records.js';
import { bitsIn, testBit } from '../../../metadata/entry-pool.js';
import { InodePlanner, type InodeSource } from '../../../metadata/inode-plan.js';
import type { MetadataFile } from '../../model/diagnosis.js';
import type { Evidence } from '../../model/evidence.js';
import { type BlockSource, FileMap } from '../../model/file-map.js';
import { isRecognisable, type TreeFault } from '../../model/inodes/inode-info.js';
import type { InodeLayout } from '../../model/inodes/inode-layout.js';
import { MAX_ENTRY } from '../../model/limits.js';
import { finding } from '../../problems/finding.js';
import type { MapCheck } from '../maps/map-check.js';
import { readMetadataFile } from '../maps/metadata-files.js';

export class IfileSlots {
  file: MetadataFile = { blocks: new FileMap(), count: 0, lost: [], unproven: [] };
  /** The slots that hold a sound inode, except that its mode gives no type. */
  readonly typeless = new Map<number, Inode>();
  /** The slots that have a link count, but hold nothing like an inode. */
  readonly junk = new Set<number>();
  /** The bitmap and descriptor blocks, by key. */
  readonly bookkeeping = new Map<number, Buffer>();
  /** The groups of which the ifile has any block. They are worked out when first needed. */
  private groups?: Set<number>;

  constructor(
    private readonly evidence: Evidence,
    private readonly maps: MapCheck,
    readonly layout: InodeLayout,
  ) {}

  /** Checks the block map of the ifile of a checkpoint, and rebuilds it if need be. */
  load({ cno, ifile: raw }: Checkpoint, { looksForMissingBlocks }: { looksForMissingBlocks: boolean }): void {
    const isComplete = (blocks: FileMap): boolean => !looksForMissingBlocks || this.isComplete(blocks);
    this.file = readMetadataFile(this.maps, { ino: IFILE_INO, raw, cno }, isComplete);
    this.groups = undefined;
  }

  /** For a caller that is about to examine every inode that differs from those of an `earlier` ifile. */
  planner(earlier: FileMap): InodePlanner {
    const { evidence, layout, file } = this;
    const source: InodeSource = {
      blocks: evidence.blocks,
      layout,
      *ifileBlocks([first, end]) {
        for (const [key, pointer] of file.blocks.changesSince(earlier)) {
          if (key < first || key >= end || typeof pointer !== 'number') continue;
          const other = earlier.get(key);
          yield { key, pointer, other: typeof other === 'number' ? other : undefined };
        }
      },
      locate: (pointers) =>
        pointers.map((pointer) => (pointer < MAX_ENTRY ? evidence.addressOf(pointer) : 0)),
    };
    return new InodePlanner(source, 'maps', { isWholeTree: true });
  }

  /** Decodes the inode in a slot of `block`, if it has one with a type. A slot that is unreadable is noted as such. */
  takeSlot(ino: number, block: Buffer): Inode | undefined {
    const at = this.layout.entryOffset(ino);
    // A deleted inode keeps its other fields, and pointers that mean nothing any more.
    if (Inode.fields.links.get(block, at) === 0 && !this.isMarked(ino)) return undefined;
    const inode = Inode.decode(block, at);
    const isInode = isRecognisable(inode);
    if (isInode && typeOfMode(inode.mode)) return inode;
    if (isInode) this.typeless.set(ino, inode);
    else if (inode.links > 0) this.junk.add(ino);
    return undefined;
  }

  faultsOfMap(): TreeFault[] {
    return this.file.count === undefined ? [finding('block-map/ifile', { inodes: [IFILE_INO] })] : [];
  }

  /** The block of the ifile that has the slot of an inode. */
  blockOf(ino: number): BlockSource | undefined {
    return this.file.blocks.get(this.layout.entryKey(ino));
  }

  slotOf(ino: number): Inode | undefined {
    const source = this.blockOf(ino);
    if (source === undefined) return undefined;
    return Inode.decode(this.evidence.content(source), this.layout.entryOffset(ino));
  }

  /** Whether the bitmap has an inode as used, or undefined if the bitmap is gone. */
  isMarked(ino: number): boolean | undefined {
    const { layout } = this;
    const bitmap = this.bookkeeping.get(layout.bitmapKey(layout.groupOf(ino)));
    return bitmap && testBit(bitmap, ino % layout.entriesPerGroup);
  }

  /**
   * Whether a slot may have held an inode: it is destroyed, and no checksum shows that it was free or always like
   * that.
   */
  mayHaveHeld(ino: number): boolean {
    const { evidence, layout, file } = this;
    const source = this.blockOf(ino);
    const bitmapKey = layout.bitmapKey(layout.groupOf(ino));
    if (this.isMarked(ino) === false && evidence.isVerified(file.blocks.get(bitmapKey)!)) return false;
    return source === undefined || (!isRecognisable(this.slotOf(ino)!) && !evidence.isVerified(source));
  }

  /** Whether a number is small enough for any ifile to have a slot for it. */
  canHold(ino: number): boolean {
    return ino < MAX_ENTRY && this.layout.entryKey(ino) < this.maps.keyLimit;
  }

  /**
   * Whether an inode is marked as used, or may have been in a bitmap that is destroyed. A bitmap is also missing if
   * the number is nonsense, and its group never existed.
   */
  mayBeInUse(ino: number): boolean {
    const { totalBytes, inodeSize } = this.evidence.geometry;
    const isMarked = this.isMarked(ino);
    if (isMarked !== undefined) return isMarked;
    // The lowest free number is always taken, so none is higher than the count of inodes that would fit.
    if (this.file.count === undefined) return ino < totalBytes / inodeSize;
    this.groups ??= this.groupsIn(this.file.blocks);
    return this.groups.has(this.layout.groupOf(ino));
  }

  /** The inodes that the bitmaps mark as used, and that those of `present` do not. */
  missing(present: ReadonlyMap<number, Buffer>): number[] {
    return [...this.bookkeeping].flatMap(([key, bitmap]) => {
      const { kind, group, first } = this.layout.describe(key);
      const own = present.get(group);
      if (kind !== 'bitmap' || own?.equals(bitmap)) return [];
      const absent = Buffer.from(bitmap.map((byte, at) => byte & ~(own?.[at] ?? 0)));
      return bitsIn(absent).map((bit) => first + bit);
    });
  }

  private groupsIn(blocks: FileMap): Set<number> {
    const { layout } = this;
    const groups = new Set<number>();
    for (const [first, last] of blocks.ranges())
      for (let { group } = layout.describe(first); group <= layout.describe(last).group; group++)
        groups.add(group);
    return groups;
  }

  /** Whether each group has its bitmap, and every block of inodes that the bitmap calls for. */
  private isComplete(blocks: FileMap): boolean {
    const { layout } = this;
    const hasAllOf = (group: number): boolean => {
      const bitmap = blocks.get(layout.bitmapKey(group));
      const hasBlock = (bit: number): boolean =>
        blocks.has(layout.entryKey(group * layout.entriesPerGroup + bit));
      return (
        bitmap !== undefined && bitsIn(this.evidence.content(bitmap), layout.entriesPerBlock).every(hasBlock)
      );
    };
    return blocks.has(0) && [...this.groupsIn(blocks)].every(hasAllOf);
  }
}
