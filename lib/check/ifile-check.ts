// The inodes of one checkpoint, each checked by itself.
import { typeOfMode } from '../base/file-mode.js';
import { IFILE_INO, Inode, ROOT_INO } from '../format/inode.js';
import type { Checkpoint } from '../format/records.js';
import { NAMES_INO } from '../format/snapshot-names.js';
import { bitRun, type PoolLayout, testBit } from '../metadata/entry-pool.js';
import { bitmapOf } from './bookkeeping.js';
import type { Evidence } from './evidence.js';
import { type Facts, isRecognisable } from './facts.js';
import type { InodeCheck } from './inode-check.js';
import type { BlockSource, MapCheck } from './map-check.js';
import { type MetadataFile, readMetadataFile } from './metadata-files.js';

/** The inodes of an ifile block that had nothing wrong, by the block's virtual number. */
export type BlockMemo = Map<number, { key: number; facts: Facts[]; youngest: number }>;

export class IfileCheck {
  readonly file: MetadataFile;
  readonly layout: PoolLayout;
  /** By key. Checkpoints that share a sound block share its array. */
  readonly byBlock = new Map<number, Facts[]>();
  readonly inodes = new Map<number, Facts>();
  /** Slots that hold an inode but for its type, and slots that hold noise. */
  readonly typeless = new Map<number, Inode>();
  readonly junk = new Set<number>();
  /** The bitmap and descriptor blocks, by key. */
  readonly bookkeeping = new Map<number, Buffer>();
  readonly memo: BlockMemo = new Map();

  constructor(
    private readonly evidence: Evidence,
    private readonly maps: MapCheck,
    private readonly check: InodeCheck,
    private readonly checkpoint: Checkpoint,
  ) {
    this.layout = check.layout;
    const isComplete = (blocks: Map<number, BlockSource>): boolean => {
      this.loadBookkeeping(blocks);
      const { layout } = this;
      const hasBitmaps = [...blocks.keys()].every((key) =>
        blocks.has(layout.bitmapKey(layout.describe(key).group)),
      );
      return (
        blocks.has(0) &&
        hasBitmaps &&
        this.marked(layout.entriesPerBlock).every((ino) => blocks.has(layout.entryKey(ino)))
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

  slotOf(ino: number): Inode | undefined {
    const source = this.file.blocks.get(this.layout.entryKey(ino));
    return source === undefined
      ? undefined
      : Inode.decode(this.maps.content(source), this.layout.entryOffset(ino));
  }

  /** `findings` says how many problems there are so far, which shows whether a block added any. */
  *examineBlocks(previous: BlockMemo, findings: () => number): Generator<void> {
    const { layout } = this;
    const { firstIno } = this.evidence.geometry;
    for (const [key, source] of this.file.blocks) {
      const { kind, first, end } = layout.describe(key);
      if (kind !== 'entries') continue;
      let known = typeof source === 'number' ? previous.get(source) : undefined;
      if (known?.key !== key || known.youngest > this.checkpoint.cno) {
        const block = this.maps.content(source);
        const before = findings() + this.junk.size + this.typeless.size;
        const facts: Facts[] = [];
        for (let ino = first; ino < end; ino++) {
          const found =
            ino >= firstIno || ino === ROOT_INO || ino === NAMES_INO
              ? this.examineSlot(ino, block)
              : undefined;
          if (found) facts.push(found);
        }
        known = {
          key,
          facts,
          youngest: facts.reduce((latest, { youngest }) => Math.max(latest, youngest), 0),
        };
        const isClean =
          before === findings() + this.junk.size + this.typeless.size &&
          facts.every(({ links }) => links > 0);
        if (!isClean) known.youngest = Infinity;
      }
      if (typeof source === 'number') this.memo.set(source, known);
      this.byBlock.set(key, known.facts);
      yield;
    }
  }

  /** Fills `inodes`, none of which has a name yet. */
  gather(): void {
    for (const block of this.byBlock.values()) {
      for (const facts of block) {
        facts.names = 0;
        facts.parent = undefined;
        this.inodes.set(facts.ino, facts);
      }
    }
  }

  inodesNotSharedWith(other: IfileCheck): Facts[] {
    const own: Facts[] = [];
    this.byBlock.forEach((facts, key) => other.byBlock.get(key) === facts || own.push(...facts));
    return own;
  }

  /** The bitmaps, by group, of an ifile that holds just `inodes`. */
  bitmapsFor(inodes: Iterable<number>): Map<number, Buffer> {
    const { layout } = this;
    const { firstIno } = this.evidence.geometry;
    const bitmaps = new Map<number, Buffer>();
    const mark = (ino: number): void => {
      bitmapOf(layout, bitmaps, ino)[(ino % layout.entriesPerGroup) >> 3]! |= 1 << (ino % 8);
    };
    for (let ino = 0; ino < firstIno; ino++) mark(ino);
    for (const ino of inodes) mark(ino);
    return bitmaps;
  }

  /** The inodes that the bitmaps mark as used, and of those only the first in each `step`. */
  marked(step: number, wants?: (ino: number) => boolean): number[] {
    const { layout } = this;
    const found: number[] = [];
    for (const [key, bitmap] of this.bookkeeping) {
      const { kind, first, end } = layout.describe(key);
      if (kind !== 'bitmap') continue;
      for (
        let bit = 0;
        (bit += bitRun(bitmap, bit, false, Math.max(0, end - first - bit))) < end - first;
        bit++
      ) {
        if (wants?.(first + bit) ?? true) found.push(first + bit);
        bit += step - 1 - (bit % step);
      }
    }
    return found;
  }

  private loadBookkeeping(blocks: Map<number, BlockSource>): void {
    for (const [key, source] of blocks) {
      if (this.layout.describe(key).kind !== 'entries') this.bookkeeping.set(key, this.maps.content(source));
    }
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
      return this.check.examine(ino, inode, ino === NAMES_INO ? 'file' : type, block);
    }
    return undefined;
  }
}
