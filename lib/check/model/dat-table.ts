// The DAT as fsck believes it to be: a copy in memory that the passes correct and mark.
import { DenseMap } from '../../base/dense-map.js';
import type { Geometry } from '../../format/geometry.js';
import { type DatEntry, FREED_ENTRY } from '../../format/records.js';
import { flipBits, PoolLayout } from '../../metadata/entry-pool.js';
import { bitmapOf } from './bookkeeping.js';
import { DatPage, type Stretch } from './dat-page.js';

export const ALLOCATED = 1;
/** The newest checkpoint uses it. */
export const CURRENT = 2;
/** Its lifetime is a guess, so correcting that again is no news. */
export const GUESSED = 4;
/** No intact summary lists it. */
export const UNVOUCHED = 8;
/** A snapshot uses it. */
export const KEPT = 16;

const NOTHING: Stretch = { flags: 0, address: 0, start: 0, end: 0, count: 1 };

export class DatTable {
  readonly layout: PoolLayout;
  /** By the key of each of their blocks. No page reaches into a second group. */
  private readonly pages = new DenseMap<DatPage>();
  /** Where the DAT's own blocks are, by key. */
  readonly addresses = new DenseMap<number>();
  /** Its bitmap and descriptor blocks, by key. */
  readonly bookkeeping = new Map<number, Buffer>();
  /** The keys of blocks that are an older version, since the current one is lost. */
  readonly outdated = new Set<number>();
  /** Those of blocks that no checksum vouches for. */
  readonly unverified = new Set<number>();
  /** False if blocks may be missing altogether. */
  isComplete = true;
  private last?: DatPage;
  /** The page that is being loaded. It is filed under its keys once it stops growing. */
  private growing?: DatPage;
  private readonly found: Stretch = { ...NOTHING };

  constructor(private readonly geometry: Geometry) {
    this.layout = new PoolLayout(geometry.blockSize, geometry.datEntrySize);
  }

  /** `data` is not kept. Nothing may have been marked yet. */
  load(key: number, address: number, data: Buffer): void {
    const isNew = !this.addresses.has(key);
    this.addresses.set(key, address);
    const { kind, first, end } = this.layout.describe(key);
    if (kind !== 'entries') return void this.bookkeeping.set(key, Buffer.from(data));
    const page = DatPage.ofBlock(first, end, this.geometry, data);
    const joined =
      isNew && first % this.layout.entriesPerGroup !== 0 ? this.growing?.joinedWith(page) : undefined;
    if (!joined) this.stopGrowing();
    if (!isNew) this.isolate(first);
    this.growing = joined ?? page;
    this.last = undefined;
  }

  /** Whether what it says of a virtual block, or that it says nothing, can be believed. */
  isSure(pointer: number): boolean {
    const key = this.layout.entryKey(pointer);
    return this.addresses.has(key) ? !this.outdated.has(key) && !this.unverified.has(key) : this.isComplete;
  }

  /** The entries that it has blocks for. */
  ranges(): { first: number; end: number }[] {
    const ranges: { first: number; end: number }[] = [];
    this.stopGrowing();
    // A page is filed under each of its keys, which need not come out together.
    this.pages.forEach(
      ({ first, end }, key) => key === this.layout.entryKey(first) && ranges.push({ first, end }),
    );
    return ranges;
  }

  /** Visits each block of entries, as a page of its own. */
  forEachBlock(visit: (key: number, page: DatPage) => void): void {
    this.stopGrowing();
    this.pages.forEach((page, key) => {
      const { first, end } = this.layout.describe(key);
      visit(key, page.slice(first, end));
    });
  }

  flags(pointer: number): number {
    const page = this.pageOf(pointer);
    return page ? page.flags.get(pointer - page.first) : 0;
  }

  addFlags(pointer: number, set: number, count = 1): void {
    for (let part; count > 0; pointer += part, count -= part) {
      const { flags, first, end } = this.pageOf(pointer) ?? this.isolate(pointer);
      flags.change(pointer - first, (part = Math.min(count, end - pointer)), set, 0);
    }
  }

  clearFlags(pointer: number, clear: number): void {
    const { flags, first } = this.pageOf(pointer) ?? this.isolate(pointer);
    flags.change(pointer - first, 1, 0, clear);
  }

  address(pointer: number): number {
    return this.pageOf(pointer)?.address(pointer) ?? 0;
  }

  start(pointer: number): number {
    return this.pageOf(pointer)?.start(pointer) ?? 0;
  }

  end(pointer: number): number {
    return this.pageOf(pointer)?.endOf(pointer) ?? 0;
  }

  /** From 1 to `limit` entries. Good until the next call. */
  stretch(pointer: number, limit: number): Stretch {
    return this.pageOf(pointer)?.stretch(pointer, limit, this.found) ?? Object.assign(this.found, NOTHING);
  }

  update(pointer: number, changes: Partial<DatEntry>): void {
    this.isolate(pointer).update(pointer, changes);
  }

  free(pointer: number): void {
    this.update(pointer, FREED_ENTRY);
    this.clearFlags(pointer, 0xff);
  }

  /** Visits the allocated entries, a stretch at a time. */
  forEachStretch(visit: (pointer: number, stretch: Stretch) => void): void {
    for (const { first, end } of this.ranges()) {
      for (let pointer = Math.max(1, first), count; pointer < end; pointer += count) {
        const stretch = this.stretch(pointer, end - pointer);
        ({ count } = stretch);
        if (stretch.flags & ALLOCATED) visit(pointer, stretch);
      }
    }
  }

  /** `wants` chooses among them by their flags. */
  forEachAllocated(
    visit: (pointer: number, flags: number) => void,
    wants?: (flags: number) => boolean,
  ): void {
    this.forEachStretch((first, { flags, count }) => {
      if (wants?.(flags) ?? true)
        for (let pointer = first; pointer < first + count; pointer++) visit(pointer, flags);
    });
  }

  /** The bitmap that each group should have. Virtual block 0 is always taken. */
  bitmaps(): Map<number, Buffer> {
    const { layout } = this;
    const bitmaps = new Map([[0, Buffer.alloc(this.geometry.blockSize).fill(1, 0, 1)]]);
    this.forEachStretch((pointer, { count }) =>
      flipBits(bitmapOf(layout, bitmaps, pointer), pointer % layout.entriesPerGroup, count),
    );
    return bitmaps;
  }

  private pageOf(pointer: number): DatPage | undefined {
    const { last } = this;
    if (last && pointer >= last.first && pointer < last.end) return last;
    this.stopGrowing();
    const page = Number.isSafeInteger(pointer) ? this.pages.get(this.layout.entryKey(pointer)) : undefined;
    return page && (this.last = page);
  }

  /** Gives the block of `pointer` a page to itself. */
  private isolate(pointer: number): DatPage {
    const { first, end } = this.layout.describe(this.layout.entryKey(pointer));
    const page = this.pageOf(pointer) ?? DatPage.ofBlock(first, end, this.geometry);
    if (page.first < first) this.file(page.slice(page.first, first));
    if (page.end > end) this.file(page.slice(end, page.end));
    return this.file(page.slice(first, end));
  }

  private stopGrowing(): void {
    if (this.growing) this.file(this.growing);
    this.growing = undefined;
  }

  private file(page: DatPage): DatPage {
    const { layout } = this;
    for (let key = layout.entryKey(page.first), last = layout.entryKey(page.end - 1); key <= last; key++)
      this.pages.set(key, page);
    return (this.last = page);
  }
}
