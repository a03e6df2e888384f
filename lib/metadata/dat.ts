import { readBuffer } from '../base/bytes.js';
import { corrupt, orUndefined } from '../base/errors.js';
import { KIB } from '../base/units.js';
import { datRunLength, viewOf, writeRun } from '../format/runs.js';
import { DAT_INO } from '../format/inode.js';
import { DatEntry, FREED_ENTRY } from '../format/records.js';
import { atOnce, type Fetching, windowBlocks } from '../integrity/read-plan.js';
import { AddressCache } from './address-cache.js';
import { BlockFile } from './block-file.js';
import type { BlockSpace, PointerSource } from './block-space.js';
import { bitRun, EntryPool, nextSetBit, type Span } from './entry-pool.js';

const { block: BLOCK, start: START, end: END } = DatEntry.fields;

/**
 * The DAT's own pointers are addresses. A new block gets a placeholder until its log is laid out, and none is
 * retired.
 */
const PHYSICAL_POINTERS: PointerSource = { allocate: () => 1, retire: () => {} };

const SCAN_BYTES = 256 * KIB;

/** Virtual blocks that follow each other on disk and share a lifetime. They lie in one segment, and one DAT block. */
export interface DatRun {
  pointer: number;
  address: number;
  count: number;
  start: number;
  end: number;
}

interface Scan {
  scratch: Buffer;
  view: DataView;
  /** The bitmap of the group being scanned, and that group's first virtual block. */
  bitmap: Buffer;
  base: number;
}

/** Sorts the runs, and joins those that follow each other within one group. */
function joinNeighbours(runs: readonly Span[], entriesPerGroup: number): Span[] {
  const spans: Span[] = [];
  for (const { pointer, count } of runs.toSorted((left, right) => left.pointer - right.pointer)) {
    const last = spans.at(-1);
    if (last && last.pointer + last.count === pointer && pointer % entriesPerGroup !== 0) last.count += count;
    else spans.push({ pointer, count });
  }
  return spans;
}

/** The disk address translation file: for each virtual block, its address and lifetime. */
export class Dat {
  readonly file: BlockFile;
  readonly pool: EntryPool;
  private addresses?: AddressCache;
  private oneBlock?: Buffer;

  constructor(rawInode: Buffer, physical: BlockSpace) {
    this.file = new BlockFile(DAT_INO, rawInode, physical, PHYSICAL_POINTERS);
    // Virtual block 0 means "no block".
    this.pool = new EntryPool(this.file, physical.geometry.datEntrySize, 1);
  }

  /** 0 if the virtual block has no address. */
  address(pointer: number): number {
    const block = this.pool.read(pointer);
    return block ? BLOCK.get(block, this.pool.layout.entryOffset(pointer)) : 0;
  }

  /**
   * Like `address`, for a DAT that never changes.
   * @internal
   */
  cachedAddress(pointer: number): number {
    return (this.addresses ??= new AddressCache(this.file, this.pool.layout)).get(pointer);
  }

  /**
   * Fetches the blocks that have these entries, and their bitmaps, in the order of the disk.
   * @internal
   */
  fetchEntries(pointers: readonly number[]): void {
    const { layout } = this.pool;
    const { map } = this.file;
    const keys = new Set<number>();
    for (const pointer of pointers)
      if (pointer > 0 && Number.isSafeInteger(pointer))
        keys.add(layout.entryKey(pointer)).add(layout.bitmapKey(layout.groupOf(pointer)));
    map.space.blocks.fetch([...keys].map((key) => orUndefined(() => map.lookup(key)) ?? 0));
  }

  /**
   * Fetches as many blocks from `key` on as a plan may have, in the order of the disk. Returns the key of the next.
   * @internal
   */
  *fetchFrom(key: number, blocks = this.file.map.space.blocks): Fetching<number> {
    const room = windowBlocks(blocks);
    const addresses: number[] = [];
    let next = Infinity;
    for (const block of this.file.map.entries(key)) {
      if (addresses.length >= room) {
        next = block.key;
        break;
      }
      addresses.push(block.pointer);
    }
    yield* blocks.fetching(addresses);
    return next;
  }

  /** Undefined unless the virtual block is allocated. */
  entry(pointer: number): DatEntry | undefined {
    const block = this.pool.isAllocated(pointer) ? this.pool.read(pointer) : undefined;
    return block && DatEntry.decode(block, this.pool.layout.entryOffset(pointer));
  }

  /** Visits every virtual block that has an address. */
  forEach(visit: (pointer: number, address: number, start: number, end: number) => void): void {
    this.forEachRun(({ pointer, address, count, start, end }) => {
      for (let index = 0; address !== 0 && index < count; index++)
        visit(pointer + index, address + index, start, end);
    });
  }

  /**
   * Visits every allocated virtual block, even one that lacks an address.
   * @internal
   */
  forEachRun(visit: (run: DatRun) => void): void {
    const { layout } = this.pool;
    const { entriesPerGroup, entriesPerBlock } = layout;
    const { blockSize } = this.file;
    const scratch = readBuffer(SCAN_BYTES);
    const view = viewOf(scratch);
    let plannedUntil = 0;
    for (const { group, bitmap } of this.pool.groups()) {
      const key = layout.bitmapKey(group);
      if (key >= plannedUntil && this.file.map.space.device.isSlow)
        plannedUntil = orUndefined(() => atOnce(this.fetchFrom(key))) ?? Infinity;
      const base = group * entriesPerGroup;
      let bit = nextSetBit(bitmap, 0, entriesPerGroup);
      while (bit < entriesPerGroup) {
        bit -= bit % entriesPerBlock;
        const blocks = Math.min(SCAN_BYTES / blockSize, Math.ceil((entriesPerGroup - bit) / entriesPerBlock));
        this.file.readMany(layout.entryKey(base + bit), scratch.subarray(0, blocks * blockSize));
        for (let at = 0; at < blocks * blockSize; at += blockSize, bit += entriesPerBlock)
          this.scanBlock({ scratch, view, bitmap, base }, at, bit, visit);
        bit = nextSetBit(bitmap, bit, entriesPerGroup);
      }
    }
  }

  /**
   * Like `forEachRun`, for the entries in block `key` of the DAT. A block of another kind has none.
   * @internal
   */
  forEachRunIn(key: number, visit: (run: DatRun) => void): void {
    const { layout } = this.pool;
    const { kind, group, first } = layout.describe(key);
    const bitmap = kind === 'entries' && this.file.read(layout.bitmapKey(group));
    if (!bitmap) return;
    const scratch = (this.oneBlock ??= readBuffer(this.file.blockSize));
    const base = group * layout.entriesPerGroup;
    this.file.readMany(key, scratch);
    this.scanBlock({ scratch, view: viewOf(scratch), bitmap, base }, 0, first - base, visit);
  }

  /**
   * Gives dead virtual blocks back. A block of entries that this empties is neither read nor written again.
   * @internal
   */
  free(runs: readonly DatRun[]): void {
    const { pool, file } = this;
    const { layout } = pool;
    const spans = joinNeighbours(runs, layout.entriesPerGroup);
    for (const { pointer, count } of spans) pool.mark(pointer, false, count);
    for (const span of spans) {
      const bitmap = file.read(layout.bitmapKey(layout.groupOf(span.pointer)))!;
      this.forEachPart(span, (key, at, count) => {
        const { first, end } = layout.describe(key);
        if (bitRun(bitmap, first % layout.entriesPerGroup, false, end - first) === end - first)
          return file.delete(key);
        const view = viewOf(file.edit(key));
        writeRun(view, at + BLOCK.offset, layout.entrySize, count, FREED_ENTRY.block, 0);
        writeRun(view, at + START.offset, layout.entrySize, count, FREED_ENTRY.start, 0);
        writeRun(view, at + END.offset, layout.entrySize, count, FREED_ENTRY.end, 0);
      });
    }
  }

  /** @internal */
  setAddresses(pointer: number, address: number, count: number): void {
    const { layout } = this.pool;
    this.forEachPart({ pointer, count }, (key, at, entries) => {
      writeRun(viewOf(this.file.edit(key)), at + BLOCK.offset, layout.entrySize, entries, address);
      address += entries;
    });
  }

  /**
   * Pointers for blocks written in checkpoint `cno`. The cpfile and the sufile keep no history, so what
   * they retire never lived in any checkpoint.
   * @internal
   */
  pointersFor(cno: number, { keepsHistory }: { keepsHistory: boolean }): PointerSource {
    return {
      allocate: () => this.allocateWithin(cno, Infinity),
      retire: (pointer) => this.retire(pointer, cno, keepsHistory),
    };
  }

  /** @internal */
  allocateWithin(start: number, end: number): number {
    return this.allocateRun(1, start, end).pointer;
  }

  /** @internal */
  setStart(pointer: number, start: number): void {
    START.set(this.pool.edit(pointer), this.pool.layout.entryOffset(pointer), start);
  }

  /**
   * At least one virtual block, and at most `limit`.
   * @internal
   */
  allocateRun(limit: number, start: number, end: number): Span {
    return this.setLifetimes(this.pool.allocateRun(limit), start, end);
  }

  /**
   * A current virtual block for one that is going to be gathered at the end of its log. Numbered in turn with the data, it
   * would cut the DAT into short runs, which take a check more time and memory.
   * @internal
   */
  allocateAside(start: number): Span {
    return this.setLifetimes(this.pool.allocateAside(), start, Infinity);
  }

  private setLifetimes(span: Span, start: number, end: number): Span {
    const { entrySize } = this.pool.layout;
    let { pointer } = span;
    this.forEachPart(span, (key, at, count) => {
      const block = this.file.edit(key);
      for (; count > 0; count--, pointer++, at += entrySize) {
        const address = BLOCK.get(block, at);
        if (address !== 0 && END.get(block, at) === Infinity)
          throw corrupt(`virtual block ${pointer} is in use but marked free`);
        if (address !== 0) BLOCK.set(block, at, 0);
        START.set(block, at, start);
        END.set(block, at, end);
      }
    });
    return span;
  }

  /** Visits each DAT block that holds entries of a span, with the offset of the first of them and their number. */
  private forEachPart(
    { pointer, count }: Span,
    visit: (key: number, at: number, count: number) => void,
  ): void {
    const { layout } = this.pool;
    const { entriesPerGroup, entriesPerBlock } = layout;
    for (let end = pointer + count, part; pointer < end; pointer += part) {
      const bit = pointer % entriesPerGroup;
      part = Math.min(end - pointer, entriesPerBlock - (bit % entriesPerBlock), entriesPerGroup - bit);
      visit(layout.entryKey(pointer), layout.entryOffset(pointer), part);
    }
  }

  /** Visits the runs in the block at offset `at` of the scratch space. Its first entry has `firstBit` in the bitmap. */
  private scanBlock(
    { scratch, view, bitmap, base }: Scan,
    at: number,
    firstBit: number,
    visit: (run: DatRun) => void,
  ): void {
    const { entriesPerGroup, entriesPerBlock, entrySize } = this.pool.layout;
    const { blocksPerSegment } = this.file.map.space.geometry;
    const last = Math.min(entriesPerGroup, firstBit + entriesPerBlock);
    // Virtual block 0 means "no block".
    let bit = nextSetBit(bitmap, base + firstBit === 0 ? 1 : firstBit, last);
    while (bit < last) {
      const entry = at + (bit - firstBit) * entrySize;
      const address = BLOCK.get(scratch, entry);
      const room = Number.isSafeInteger(address) ? blocksPerSegment - (address % blocksPerSegment) : 1;
      const alike = datRunLength(view, entry, entrySize, Math.min(room, last - bit));
      const count = bitRun(bitmap, bit, true, alike);
      const start = START.get(scratch, entry);
      visit({ pointer: base + bit, address, count, start, end: END.get(scratch, entry) });
      bit = nextSetBit(bitmap, bit + count, last);
    }
  }

  private retire(pointer: number, cno: number, keepsHistory: boolean): void {
    const entry = this.entry(pointer);
    if (!entry || entry.end !== Infinity || entry.start > cno) {
      throw corrupt(`virtual block ${pointer} is in use but its DAT entry says otherwise`);
    }
    END.set(this.pool.edit(pointer), this.pool.layout.entryOffset(pointer), keepsHistory ? cno : entry.start);
  }
}
