// The inodes of one checkpoint, each checked by itself.
import { typeOfMode } from '../../../base/file-mode.js';
import { IFILE_INO, Inode, ROOT_INO } from '../../../format/inode.js';
import type { Checkpoint } from '../../../format/records.js';
import { isOwnInode } from '../../../format/own-inodes.js';
import { bitsIn, type PoolLayout, testBit } from '../../../metadata/entry-pool.js';
import { type Evidence, MAX_ENTRY } from '../../model/evidence.js';
import { type BlockSource, type Facts, isRecognisable } from '../../model/facts.js';
import type { InodeCheck } from '../6-inodes.js';
import { type InodeBlock, InodeTable } from '../../model/inode-table.js';
import type { MapCheck } from '../blocks/map-check.js';
import { readMetadataFile } from '../blocks/metadata-files.js';
import type { MetadataFile } from '../../model/diagnosis.js';

/** By key. */
export type InodeBlocks = Map<number, InodeBlock>;

export class IfileCheck {
  readonly file: MetadataFile;
  readonly layout: PoolLayout;
  readonly byBlock: InodeBlocks = new Map();
  /** Empty until `gather`. */
  readonly inodes: InodeTable;
  /** Slots that hold an inode but for its type, and slots that hold noise. */
  readonly typeless = new Map<number, Inode>();
  readonly junk = new Set<number>();
  /** The bitmap and descriptor blocks, by key. */
  readonly bookkeeping = new Map<number, Buffer>();
  /** Those that have any block. */
  private readonly groups = new Set<number>();

  constructor(
    private readonly evidence: Evidence,
    private readonly maps: MapCheck,
    private readonly check: InodeCheck,
    private readonly checkpoint: Checkpoint,
  ) {
    this.layout = check.layout;
    this.inodes = new InodeTable(this.layout, evidence.geometry.firstIno, (ino) => this.find(ino)!);
    const isComplete = (blocks: Map<number, BlockSource>): boolean => {
      const { layout } = this;
      this.loadBookkeeping(blocks);
      return (
        blocks.has(0) &&
        [...this.groups].every((group) => blocks.has(layout.bitmapKey(group))) &&
        this.marked((bitmap) => bitsIn(bitmap, layout.entriesPerBlock)).every((ino) =>
          blocks.has(layout.entryKey(ino)),
        )
      );
    };
    this.file = readMetadataFile(
      evidence,
      maps,
      { ino: IFILE_INO, raw: checkpoint.ifile, cno: checkpoint.cno },
      isComplete,
    );
    if (this.file.count === undefined) this.loadBookkeeping(this.file.blocks);
  }

  /** Undefined if the bitmap is gone. */
  isMarked(ino: number): boolean | undefined {
    const { layout } = this;
    const bitmap = this.bookkeeping.get(layout.bitmapKey(layout.groupOf(ino)));
    return bitmap && testBit(bitmap, ino % layout.entriesPerGroup);
  }

  /** Whether the bitmap has an inode as free, with a checksum to vouch for that. */
  isSurelyFree(ino: number): boolean {
    const { layout, file } = this;
    return (
      this.isMarked(ino) === false &&
      this.evidence.isVerified(file.blocks.get(layout.bitmapKey(layout.groupOf(ino)))!)
    );
  }

  /** Whether a slot is destroyed, in a block that no checksum vouches for. It may then have held an inode. */
  mayHaveHeld(ino: number): boolean {
    const source = this.file.blocks.get(this.layout.entryKey(ino));
    if (this.isSurelyFree(ino)) return false;
    return source === undefined || (!isRecognisable(this.slotOf(ino)!) && !this.evidence.isVerified(source));
  }

  /** Whether an ifile can have a block for it at all. */
  canHold(ino: number): boolean {
    return ino < MAX_ENTRY && this.layout.entryKey(ino) < this.maps.keyLimit;
  }

  /** A bitmap may be missing because it was destroyed, or because the number is nonsense and it never existed. */
  mayBeInUse(ino: number): boolean {
    const { layout, file } = this;
    const { totalBytes, inodeSize } = this.evidence.geometry;
    // The lowest free number is always taken, so none is higher than the count of inodes that would fit.
    const mayBeLost = (): boolean =>
      file.count === undefined ? ino < totalBytes / inodeSize : this.groups.has(layout.groupOf(ino));
    return this.isMarked(ino) ?? mayBeLost();
  }

  slotOf(ino: number): Inode | undefined {
    const source = this.file.blocks.get(this.layout.entryKey(ino));
    return source === undefined
      ? undefined
      : Inode.decode(this.maps.content(source), this.layout.entryOffset(ino));
  }

  /**
   * Takes over the blocks of `previous` that had nothing wrong. `findings` says how many problems there are so
   * far, which shows whether a block added any.
   */
  *examineBlocks(previous: InodeBlocks, findings: () => number): Generator<void> {
    const faults = (): number => findings() + this.junk.size + this.typeless.size;
    for (const [key, source] of this.file.blocks) {
      let block = previous.get(key);
      if (block?.source !== source || block.youngest > this.checkpoint.cno) {
        if (this.layout.describe(key).kind !== 'entries') continue;
        const before = faults();
        block = this.examineBlock(key, source);
        if (faults() !== before || block.facts.some(({ links }) => links === 0)) block.youngest = Infinity;
        yield;
      }
      this.byBlock.set(key, block);
    }
  }

  gather(): void {
    this.inodes.fill(this.byBlock.values());
  }

  /** An inode as it was examined, whatever has been made of it since. */
  find(ino: number): Facts | undefined {
    const block = this.byBlock.get(this.layout.entryKey(ino));
    return block?.plain.includes(ino)
      ? this.check.plainFile(ino, block.data)
      : block?.facts.find((facts) => facts.ino === ino);
  }

  inodesNotSharedWith(other: IfileCheck): Facts[] {
    const own: Facts[] = [];
    this.byBlock.forEach((block, key) => {
      if (other.byBlock.get(key) !== block)
        own.push(...block.facts, ...block.plain.map((ino) => this.check.plainFile(ino, block.data)));
    });
    return own;
  }

  /** The inodes that the bitmaps mark as used, and that `inodes` lacks. */
  missing(): number[] {
    const { inodes } = this;
    return this.marked((bitmap, group) =>
      inodes.bitmaps.get(group)?.equals(bitmap) ? [] : bitsIn(bitmap),
    ).filter((ino) => !inodes.has(ino));
  }

  /** The inodes whose bits `choose` takes from each bitmap. */
  private marked(choose: (bitmap: Buffer, group: number) => number[]): number[] {
    return [...this.bookkeeping].flatMap(([key, bitmap]) => {
      const { kind, group, first } = this.layout.describe(key);
      return kind === 'bitmap' ? choose(bitmap, group).map((bit) => first + bit) : [];
    });
  }

  private loadBookkeeping(blocks: Map<number, BlockSource>): void {
    const { layout } = this;
    let [firstKey, lastKey] = [0, -1];
    blocks.forEach((source, key) => {
      if (key >= firstKey && key <= lastKey) return;
      const { kind, group } = layout.describe(key);
      if (kind !== 'entries') this.bookkeeping.set(key, this.maps.content(source));
      this.groups.add(group);
      [firstKey, lastKey] = [
        layout.bitmapKey(group) + 1,
        layout.entryKey((group + 1) * layout.entriesPerGroup - 1),
      ];
    });
  }

  private examineBlock(key: number, source: BlockSource): InodeBlock {
    const data = this.maps.content(source);
    const { firstIno } = this.evidence.geometry;
    const { first, end } = this.layout.describe(key);
    const block: InodeBlock = { source, data, facts: [], plain: [], plainBlocks: 0, youngest: 0 };
    for (let ino = first; ino < end; ino++) {
      const isUsers = ino >= firstIno;
      const facts = isUsers || ino === ROOT_INO || isOwnInode(ino) ? this.examineSlot(ino, data) : undefined;
      if (!facts) continue;
      block.youngest = Math.max(block.youngest, facts.youngest);
      if (isUsers && facts.type === 'file' && facts.links === 1 && facts.slot) {
        block.plain.push(ino);
        block.plainBlocks += facts.blocks;
      } else {
        block.facts.push(facts);
      }
    }
    return block;
  }

  private examineSlot(ino: number, block: Buffer): Facts | undefined {
    const at = this.layout.entryOffset(ino);
    // A deleted inode keeps its other fields, and pointers that mean nothing any more.
    if (Inode.fields.links.get(block, at) === 0 && !this.isMarked(ino)) return undefined;
    const inode = Inode.decode(block, at);
    const type = typeOfMode(inode.mode);
    if (!isRecognisable(inode)) {
      if (inode.links > 0) this.junk.add(ino);
    } else if (!type) {
      this.typeless.set(ino, inode);
    } else {
      return this.check.examine(ino, inode, isOwnInode(ino) ? 'file' : type, block);
    }
    return undefined;
  }
}
