import { corrupt } from '../base/errors.js';
import { DAT_INO } from '../format/inode.js';
import { DatEntry } from '../format/records.js';
import { BlockFile } from './block-file.js';
import type { BlockSpace, PointerSource } from './block-space.js';
import { EntryPool, testBit } from './entry-pool.js';

const { block: BLOCK, start: START, end: END } = DatEntry.fields;

/** The DAT's own blocks get a stand-in until their logs are laid out, and leave no trace when replaced. */
const PHYSICAL_POINTERS: PointerSource = { allocate: () => 1, retire: () => {} };

/** The disk address translation file: for each virtual block, its address and lifetime. */
export class Dat {
  readonly file: BlockFile;
  readonly pool: EntryPool;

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

  /** Undefined unless the virtual block is allocated. */
  entry(pointer: number): DatEntry | undefined {
    const block = this.pool.isAllocated(pointer) ? this.pool.read(pointer) : undefined;
    return block && DatEntry.decode(block, this.pool.layout.entryOffset(pointer));
  }

  /** Visits every virtual block that has an address. */
  forEach(visit: (pointer: number, address: number, start: number, end: number) => void): void {
    const { entriesPerGroup, entriesPerBlock, entrySize } = this.pool.layout;
    for (const { group, bitmap } of this.pool.groups()) {
      let block: Buffer | undefined;
      for (let bit = 0; bit < entriesPerGroup; bit++) {
        if (bit % entriesPerBlock === 0) block = undefined;
        if (!testBit(bitmap, bit)) continue;
        const [pointer, at] = [group * entriesPerGroup + bit, (bit % entriesPerBlock) * entrySize];
        block ??= this.pool.read(pointer);
        if (block && pointer > 0 && BLOCK.get(block, at) !== 0)
          visit(pointer, BLOCK.get(block, at), START.get(block, at), END.get(block, at));
      }
    }
  }

  /**
   * Gives dead virtual blocks back. A block of entries that this empties is not written again.
   * @internal
   */
  free(pointers: readonly number[]): void {
    const { layout } = this.pool;
    const keys = new Set<number>();
    for (const pointer of pointers) {
      this.pool.mark(pointer, false);
      DatEntry.encode({ block: 0, start: 1, end: 1 }, this.pool.edit(pointer), layout.entryOffset(pointer));
      keys.add(layout.entryKey(pointer));
    }
    for (const key of keys) {
      const { first, end } = layout.describe(key);
      let entry = first;
      while (entry < end && !this.pool.isAllocated(entry)) entry++;
      if (entry === end) this.file.delete(key);
    }
  }

  /** @internal */
  setAddress(pointer: number, address: number): void {
    BLOCK.set(this.pool.edit(pointer), this.pool.layout.entryOffset(pointer), address);
  }

  /**
   * Pointers for blocks written in checkpoint `cno`. The cpfile and the sufile keep no history, so what
   * they retire never lived in any checkpoint.
   * @internal
   */
  pointersFor(cno: number, keepsHistory: boolean): PointerSource {
    return {
      allocate: () => this.allocateWithin(cno, Infinity),
      retire: (pointer) => this.retire(pointer, cno, keepsHistory),
    };
  }

  /** @internal */
  allocateWithin(start: number, end: number): number {
    const pointer = this.pool.allocate();
    const block = this.pool.edit(pointer);
    const at = this.pool.layout.entryOffset(pointer);
    if (END.get(block, at) === Infinity && BLOCK.get(block, at) !== 0) {
      throw corrupt(`virtual block ${pointer} is in use but marked free`);
    }
    BLOCK.set(block, at, 0);
    START.set(block, at, start);
    END.set(block, at, end);
    return pointer;
  }

  private retire(pointer: number, cno: number, keepsHistory: boolean): void {
    const entry = this.entry(pointer);
    if (!entry || entry.end !== Infinity || entry.start > cno) {
      throw corrupt(`virtual block ${pointer} is in use but its DAT entry says otherwise`);
    }
    END.set(this.pool.edit(pointer), this.pool.layout.entryOffset(pointer), keepsHistory ? cno : entry.start);
  }
}
