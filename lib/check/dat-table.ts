// The DAT as fsck believes it to be: a copy in memory that the passes correct and mark.
import type { Geometry } from '../format/geometry.js';
import { type DatEntry, FREED_ENTRY } from '../format/records.js';
import { flipBits, PoolLayout } from '../metadata/entry-pool.js';
import { DatPage, type Stretch } from './dat-page.js';

export const ALLOCATED = 1;
/** The newest checkpoint uses it. */
export const CURRENT = 2;
/** Its lifetime is a guess, so correcting that again is no news. */
export const GUESSED = 4;
/** No intact summary lists it. */
export const UNVOUCHED = 8;

export class DatTable {
  readonly layout: PoolLayout;
  readonly pages = new Map<number, DatPage>();
  /** Where the DAT's own blocks are, by key. */
  readonly addresses = new Map<number, number>();
  /** Its bitmap and descriptor blocks, by key. */
  readonly bookkeeping = new Map<number, Buffer>();
  private last?: DatPage;

  constructor(private readonly geometry: Geometry) {
    this.layout = new PoolLayout(geometry.blockSize, geometry.datEntrySize);
  }

  /** `data` is not kept. */
  load(key: number, address: number, data: Buffer): void {
    this.addresses.set(key, address);
    if (this.layout.describe(key).kind === 'entries') this.addPage(key, data);
    else this.bookkeeping.set(key, Buffer.from(data));
  }

  flags(pointer: number): number {
    const page = this.pageOf(pointer);
    return page ? page.flags[pointer - page.first]! : 0;
  }

  /** The `count` entries must be in one block, as those of a stretch are. */
  addFlags(pointer: number, set: number, count = 1): void {
    const { flags, first } = this.pageFor(pointer);
    for (let index = pointer - first; index < pointer - first + count; index++) flags[index]! |= set;
  }

  clearFlags(pointer: number, clear: number): void {
    const { flags, first } = this.pageFor(pointer);
    flags[pointer - first]! &= ~clear;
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

  /** From 1 to `limit` entries. */
  stretch(pointer: number, limit: number): Stretch {
    return (
      this.pageOf(pointer)?.stretch(pointer, limit) ?? { flags: 0, address: 0, start: 0, end: 0, count: 1 }
    );
  }

  update(pointer: number, changes: Partial<DatEntry>): void {
    this.pageFor(pointer).update(pointer, changes);
  }

  free(pointer: number): void {
    this.update(pointer, FREED_ENTRY);
    this.clearFlags(pointer, 0xff);
  }

  /** Visits the allocated entries, a stretch at a time. */
  forEachStretch(visit: (pointer: number, stretch: Stretch) => void): void {
    for (const page of this.pages.values()) {
      for (let pointer = Math.max(1, page.first); pointer < page.end;) {
        const stretch = page.stretch(pointer, page.end - pointer);
        if (stretch.flags & ALLOCATED) visit(pointer, stretch);
        pointer += stretch.count;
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
    this.forEachStretch((pointer, { count }) => {
      const group = layout.groupOf(pointer);
      if (!bitmaps.has(group)) bitmaps.set(group, Buffer.alloc(this.geometry.blockSize));
      flipBits(bitmaps.get(group)!, pointer % layout.entriesPerGroup, count);
    });
    return bitmaps;
  }

  private pageOf(pointer: number): DatPage | undefined {
    const { last } = this;
    if (last && pointer >= last.first && pointer < last.end) return last;
    const page = Number.isSafeInteger(pointer) ? this.pages.get(this.layout.entryKey(pointer)) : undefined;
    return page && (this.last = page);
  }

  private pageFor(pointer: number): DatPage {
    return this.pageOf(pointer) ?? this.addPage(this.layout.entryKey(pointer));
  }

  private addPage(key: number, data?: Buffer): DatPage {
    const { first, end } = this.layout.describe(key);
    const page = new DatPage(first, end, this.geometry, data);
    this.pages.set(key, page);
    this.last = page;
    return page;
  }
}
