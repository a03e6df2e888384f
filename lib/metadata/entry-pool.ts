import { corrupt } from '../base/errors.js';
import { GroupDescriptor } from '../format/records.js';
import type { BlockFile } from './block-file.js';

const { free: FREE } = GroupDescriptor.fields;

/**
 * Where things are in the DAT and the ifile. A descriptor block holds free counts for the groups after
 * it, and a group is one bitmap block followed by the blocks of its entries.
 */
export class PoolLayout {
  readonly entriesPerGroup: number;
  readonly entriesPerBlock: number;
  readonly groupsPerDescriptor: number;
  private readonly blocksPerGroup: number;
  private readonly blocksPerDescriptor: number;

  constructor(
    blockSize: number,
    readonly entrySize: number,
  ) {
    this.entriesPerGroup = blockSize * 8;
    this.entriesPerBlock = Math.floor(blockSize / entrySize);
    this.groupsPerDescriptor = blockSize / GroupDescriptor.size;
    this.blocksPerGroup = Math.ceil(this.entriesPerGroup / this.entriesPerBlock) + 1;
    this.blocksPerDescriptor = this.groupsPerDescriptor * this.blocksPerGroup + 1;
  }

  groupOf(entry: number): number {
    return Math.floor(entry / this.entriesPerGroup);
  }

  descriptorKey(group: number): number {
    return Math.floor(group / this.groupsPerDescriptor) * this.blocksPerDescriptor;
  }

  descriptorOffset(group: number): number {
    return (group % this.groupsPerDescriptor) * GroupDescriptor.size;
  }

  bitmapKey(group: number): number {
    return this.descriptorKey(group) + 1 + (group % this.groupsPerDescriptor) * this.blocksPerGroup;
  }

  entryKey(entry: number): number {
    const blockInGroup = Math.floor((entry % this.entriesPerGroup) / this.entriesPerBlock);
    return this.bitmapKey(this.groupOf(entry)) + 1 + blockInGroup;
  }

  entryOffset(entry: number): number {
    return ((entry % this.entriesPerGroup) % this.entriesPerBlock) * this.entrySize;
  }

  /**
   * What block `key` is, and the entries [first, end) that it concerns. For a descriptor, those are its first
   * group's.
   */
  describe(key: number): {
    kind: 'descriptor' | 'bitmap' | 'entries';
    group: number;
    first: number;
    end: number;
  } {
    const within = (key % this.blocksPerDescriptor) - 1;
    const firstGroup = Math.floor(key / this.blocksPerDescriptor) * this.groupsPerDescriptor;
    const group = firstGroup + Math.max(0, Math.floor(within / this.blocksPerGroup));
    const start = group * this.entriesPerGroup;
    const end = start + this.entriesPerGroup;
    const index = within % this.blocksPerGroup;
    if (index <= 0) return { kind: within < 0 ? 'descriptor' : 'bitmap', group, first: start, end };
    const first = start + (index - 1) * this.entriesPerBlock;
    return { kind: 'entries', group, first, end: Math.min(end, first + this.entriesPerBlock) };
  }

  /** The data blocks of a file that has `entries` entries with no gaps. */
  blocksFor(entries: number): number {
    return this.entryKey(Math.max(0, entries - 1)) + 1;
  }
}

export function testBit(bitmap: Buffer, bit: number): boolean {
  return (bitmap[bit >> 3]! & (1 << (bit & 7))) !== 0;
}

/** How many of the `limit` bits from `first` on are `value` before one is not. */
export function bitRun(bitmap: Buffer, first: number, value: boolean, limit: number): number {
  const end = first + limit;
  const whole = value ? 0xff : 0;
  let bit = first;
  while (bit < end) {
    const differing = ((bitmap[bit >> 3] ?? 0) ^ whole) >> (bit & 7);
    if (differing !== 0) return Math.min(bit + 31 - Math.clz32(differing & -differing), end) - first;
    bit = (bit | 7) + 1;
  }
  return limit;
}

/** The first bit in [from, end) that is set, or else `end`. */
export function nextSetBit(bitmap: Buffer, from: number, end: number): number {
  return from + bitRun(bitmap, from, false, end - from);
}

/** The bits that are set, and of those only the first in each `step`. */
export function bitsIn(bitmap: Buffer, step = 1): number[] {
  const end = bitmap.length * 8;
  const next = (from: number): number => nextSetBit(bitmap, from, end);
  const found: number[] = [];
  for (let bit = next(0); bit < end; bit = next(bit - (bit % step) + step)) found.push(bit);
  return found;
}

export function flipBits(bitmap: Buffer, first: number, count: number): void {
  for (let bit = first, end = first + count, step; bit < end; bit += step) {
    step = Math.min(8 - (bit & 7), end - bit);
    bitmap[bit >> 3]! ^= ((1 << step) - 1) << (bit & 7);
  }
}

export function countBits(bitmap: Buffer): number {
  let count = 0;
  for (let at = 0; at < bitmap.length; at++) {
    if (bitmap[at] === 0xff) count += 8;
    else for (let byte = bitmap[at]!; byte !== 0; byte &= byte - 1) count++;
  }
  return count;
}

/** Entries that follow each other. */
export interface Span {
  pointer: number;
  count: number;
}

/** `allocateAside` takes its entries from runs of this many, once it has been asked for the first few. */
const [ASIDE_RUN, ASIDE_AFTER] = [256, 32];

/** The bitmap allocator under the DAT and the ifile. */
export class EntryPool {
  readonly layout: PoolLayout;
  private cursor: number;
  /** Free entries that the cursor has passed over. */
  private aside: Span = { pointer: 0, count: 0 };
  private askedAside = 0;
  private readonly markAllFree = (descriptors: Buffer): void =>
    void descriptors.fill(GroupDescriptor.encode({ free: this.layout.entriesPerGroup }));

  constructor(
    readonly file: BlockFile,
    entrySize: number,
    firstEntry: number,
  ) {
    this.layout = new PoolLayout(file.blockSize, entrySize);
    this.cursor = firstEntry;
  }

  /** The block that holds `entry`, at `layout.entryOffset(entry)`. */
  read(entry: number): Buffer | undefined {
    return Number.isSafeInteger(entry) ? this.file.read(this.layout.entryKey(entry)) : undefined;
  }

  edit(entry: number): Buffer {
    return this.file.edit(this.layout.entryKey(entry));
  }

  isAllocated(entry: number): boolean {
    const { layout } = this;
    const bitmap = Number.isSafeInteger(entry) && this.file.read(layout.bitmapKey(layout.groupOf(entry)));
    return bitmap ? testBit(bitmap, entry % layout.entriesPerGroup) : false;
  }

  freeInGroup(group: number): number {
    const block = this.file.read(this.layout.descriptorKey(group));
    return block ? FREE.get(block, this.layout.descriptorOffset(group)) : this.layout.entriesPerGroup;
  }

  /** The groups that have a bitmap on disk. */
  *groups(): Generator<{ group: number; bitmap: Buffer }> {
    const { layout, file } = this;
    let [next] = file.map.entries();
    while (next) {
      const { kind, group } = layout.describe(next.key);
      const bitmap = kind === 'bitmap' && file.read(next.key);
      if (bitmap) yield { group, bitmap };
      [next] = file.map.entries(
        kind === 'descriptor' ? next.key + 1 : Math.max(next.key + 1, layout.bitmapKey(group + 1)),
      );
    }
  }

  /**
   * Throws unless the bitmaps and the free counts agree, as they would not if either had lost anything.
   * @internal
   */
  verifyCounts(): void {
    const { entriesPerGroup, groupsPerDescriptor } = this.layout;
    const used = new Map(Array.from(this.groups(), ({ group, bitmap }) => [group, countBits(bitmap)]));
    const firstGroups = [0, ...used.keys()].map((group) => group - (group % groupsPerDescriptor));
    for (const first of new Set(firstGroups)) {
      for (let group = first; group < first + groupsPerDescriptor; group++) {
        if (this.freeInGroup(group) + (used.get(group) ?? 0) !== entriesPerGroup)
          throw corrupt(
            `the bitmap and the free count of group ${group} of metadata file ${this.file.ino} disagree`,
          );
      }
    }
  }

  *allocated(): Generator<number> {
    const { entriesPerGroup } = this.layout;
    for (const { group, bitmap } of this.groups()) {
      for (let bit = 0; bit < entriesPerGroup; bit++)
        if (testBit(bitmap, bit)) yield group * entriesPerGroup + bit;
    }
  }

  /** Takes the lowest free entry past the last one taken. */
  allocate(): number {
    return this.allocateRun(1).pointer;
  }

  /**
   * Also takes the free entries that follow it in its group, up to `limit` in all.
   * @internal
   */
  allocateRun(limit: number): Span {
    const span = this.passFree(limit);
    this.mark(span.pointer, true, span.count);
    return span;
  }

  /**
   * Takes an entry from a run apart, so that those which `allocateRun` gives before and after it still adjoin.
   * @internal
   */
  allocateAside(): Span {
    if (this.askedAside++ < ASIDE_AFTER) return this.allocateRun(1);
    if (this.aside.count === 0 || this.isAllocated(this.aside.pointer)) this.aside = this.passFree(ASIDE_RUN);
    const { pointer, count } = this.aside;
    this.aside = { pointer: pointer + 1, count: count - 1 };
    this.mark(pointer, true);
    return { pointer, count: 1 };
  }

  private passFree(limit: number): Span {
    const { entriesPerGroup } = this.layout;
    for (let group = this.layout.groupOf(this.cursor); ; this.cursor = ++group * entriesPerGroup) {
      const free = this.freeInGroup(group);
      if (free === 0) continue;
      const bitmap = this.file.read(this.layout.bitmapKey(group));
      let bit = this.cursor % entriesPerGroup;
      if (bitmap) bit += bitRun(bitmap, bit, true, entriesPerGroup - bit);
      if (bit === entriesPerGroup) continue;
      const most = Math.min(limit, free, entriesPerGroup - bit);
      const count = bitmap ? bitRun(bitmap, bit, false, most) : most;
      const pointer = group * entriesPerGroup + bit;
      this.cursor = pointer + count;
      return { pointer, count };
    }
  }

  /** The `count` entries must be in one group. */
  mark(entry: number, used: boolean, count = 1): void {
    const { layout } = this;
    const group = layout.groupOf(entry);
    const first = entry % layout.entriesPerGroup;
    const bitmap = this.file.edit(layout.bitmapKey(group));
    const free = this.freeInGroup(group) + (used ? -count : count);
    if (bitRun(bitmap, first, !used, count) < count || free < 0 || free > layout.entriesPerGroup) {
      throw corrupt(`the allocation bitmap of metadata file ${this.file.ino} is wrong about entry ${entry}`);
    }
    flipBits(bitmap, first, count);
    this.setFreeInGroup(group, free);
  }

  setFreeInGroup(group: number, free: number): void {
    const { layout } = this;
    const descriptors = this.file.edit(layout.descriptorKey(group), this.markAllFree);
    FREE.set(descriptors, layout.descriptorOffset(group), free);
  }
}
