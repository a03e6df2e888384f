// The DAT as fsck believes it to be: a copy in memory that the passes correct and mark.
import type { Geometry } from '../format/geometry.js';
import { DatEntry } from '../format/records.js';
import { PoolLayout } from '../metadata/entry-pool.js';

export const ALLOCATED = 1;
/** The newest checkpoint uses it. */
export const CURRENT = 2;
/** Its lifetime is a guess, so correcting that again is no news. */
export const GUESSED = 4;
/** No intact summary lists it. */
export const UNVOUCHED = 8;

export interface Page {
  key: number;
  /** Its entries are [first, end). */
  first: number;
  end: number;
  data: Buffer;
  flags: Uint8Array;
  changed: boolean;
}

const { block: BLOCK, start: START, end: END } = DatEntry.fields;

export class DatTable {
  readonly layout: PoolLayout;
  readonly pages = new Map<number, Page>();
  /** Where the DAT's own blocks are, by key. */
  readonly addresses = new Map<number, number>();
  /** Its bitmap and descriptor blocks, by key. */
  readonly bookkeeping = new Map<number, Buffer>();
  private last?: Page;

  constructor(private readonly geometry: Geometry) {
    this.layout = new PoolLayout(geometry.blockSize, geometry.datEntrySize);
  }

  load(key: number, address: number, data: Buffer): void {
    this.addresses.set(key, address);
    if (this.layout.describe(key).kind === 'entries') this.addPage(key, data);
    else this.bookkeeping.set(key, data);
  }

  flags(pointer: number): number {
    const page = this.pageOf(pointer);
    return page ? page.flags[pointer - page.first]! : 0;
  }

  setFlags(pointer: number, set: number, clear = 0): void {
    const page = this.pageOf(pointer) ?? this.addPage(this.layout.entryKey(pointer));
    page.flags[pointer - page.first] = (page.flags[pointer - page.first]! | set) & ~clear;
  }

  address(pointer: number): number {
    return this.field(BLOCK, pointer);
  }

  start(pointer: number): number {
    return this.field(START, pointer);
  }

  end(pointer: number): number {
    return this.field(END, pointer);
  }

  update(pointer: number, changes: Partial<DatEntry>): void {
    const page = this.pageOf(pointer) ?? this.addPage(this.layout.entryKey(pointer));
    DatEntry.encode(changes, page.data, (pointer - page.first) * this.layout.entrySize);
    page.changed = true;
  }

  /** Leaves the entry as the kernel leaves one that it frees. */
  free(pointer: number): void {
    this.update(pointer, { block: 0, start: 1, end: 1 });
    this.setFlags(pointer, 0, 0xff);
  }

  forEachAllocated(visit: (pointer: number, flags: number) => void): void {
    for (const { first, end, flags } of this.pages.values()) {
      for (let pointer = Math.max(1, first); pointer < end; pointer++) {
        if (flags[pointer - first]! & ALLOCATED) visit(pointer, flags[pointer - first]!);
      }
    }
  }

  /** The bitmap that each group should have. Virtual block 0 is always taken. */
  bitmaps(): Map<number, Buffer> {
    const { layout } = this;
    const bitmaps = new Map([[0, Buffer.alloc(this.geometry.blockSize).fill(1, 0, 1)]]);
    for (const { first, end, flags } of this.pages.values()) {
      const group = layout.groupOf(first);
      const bitmap = bitmaps.get(group) ?? Buffer.alloc(this.geometry.blockSize);
      bitmaps.set(group, bitmap);
      for (let index = 0, bit = first % layout.entriesPerGroup; index < end - first; index++, bit++) {
        if (flags[index]! & ALLOCATED) bitmap[bit >> 3]! |= 1 << (bit & 7);
      }
    }
    return bitmaps;
  }

  private field(field: typeof BLOCK, pointer: number): number {
    const page = this.pageOf(pointer);
    return page ? field.get(page.data, (pointer - page.first) * this.layout.entrySize) : 0;
  }

  private pageOf(pointer: number): Page | undefined {
    const { last } = this;
    if (last && pointer >= last.first && pointer < last.end) return last;
    const page = Number.isSafeInteger(pointer) ? this.pages.get(this.layout.entryKey(pointer)) : undefined;
    return page && (this.last = page);
  }

  private addPage(key: number, data?: Buffer): Page {
    const { first, end } = this.layout.describe(key);
    const page = {
      key,
      first,
      end,
      data: data ?? Buffer.alloc(this.geometry.blockSize),
      flags: new Uint8Array(end - first),
      changed: !data,
    };
    this.pages.set(key, page);
    return page;
  }
}
