import { datRunLength, viewOf } from '../format/dat-runs.js';
import { DatEntry } from '../format/records.js';

const [FIRST, ADDRESS, START, END, FIELDS] = [0, 1, 2, 3, 4];
/** With more, looking one up would be slow, and they would save little. */
const MAX_RUNS = 24;

const fitsBack = (value: number): boolean => value < 2 ** 52 || value === Infinity;

/**
 * One block of DAT entries. Until it is changed it is kept as runs, if it has few, so that a large file takes
 * a thirtieth of the memory.
 */
export class DatPage {
  readonly flags: Uint8Array;
  changed: boolean;
  private content: Buffer | number[];

  /** Its entries are [first, end). `data` is not kept. */
  constructor(
    readonly first: number,
    readonly end: number,
    private readonly sizes: { blockSize: number; datEntrySize: number },
    data?: Buffer,
  ) {
    this.flags = new Uint8Array(end - first);
    this.changed = !data;
    this.content = data ? (this.runsOf(data) ?? Buffer.from(data)) : Buffer.alloc(sizes.blockSize);
  }

  /** The block as it is to be on disk. */
  get data(): Buffer {
    if (!Array.isArray(this.content)) return this.content;
    const data = Buffer.alloc(this.sizes.blockSize);
    for (let pointer = this.first; pointer < this.end; pointer++) {
      const entry = { block: this.address(pointer), start: this.start(pointer), end: this.endOf(pointer) };
      DatEntry.encode(entry, data, this.offsetOf(pointer));
    }
    return data;
  }

  address(pointer: number): number {
    const { content } = this;
    if (!Array.isArray(content)) return DatEntry.fields.block.get(content, this.offsetOf(pointer));
    const at = findRun(content, pointer);
    const address = content[at + ADDRESS]!;
    return address === 0 ? 0 : address + pointer - content[at + FIRST]!;
  }

  start(pointer: number): number {
    const { content } = this;
    return Array.isArray(content)
      ? content[findRun(content, pointer) + START]!
      : DatEntry.fields.start.get(content, this.offsetOf(pointer));
  }

  endOf(pointer: number): number {
    const { content } = this;
    return Array.isArray(content)
      ? content[findRun(content, pointer) + END]!
      : DatEntry.fields.end.get(content, this.offsetOf(pointer));
  }

  /** How many of `limit` entries are known to share flags and a lifetime, at one address after another or at none. */
  alike(pointer: number, limit: number): number {
    const { content, flags, first } = this;
    if (!Array.isArray(content) || limit === 1) return 1;
    const next = findRun(content, pointer) + FIELDS;
    const end = Math.min(pointer + limit, next < content.length ? content[next + FIRST]! : this.end) - first;
    let index = pointer - first;
    for (const wanted = flags[index]; index < end && flags[index] === wanted;) index++;
    return index + first - pointer;
  }

  update(pointer: number, changes: Partial<DatEntry>): void {
    this.content = DatEntry.encode(changes, this.data, this.offsetOf(pointer));
    this.changed = true;
  }

  private offsetOf(pointer: number): number {
    return (pointer - this.first) * this.sizes.datEntrySize;
  }

  /** Undefined unless they would give back the very same bytes. */
  private runsOf(data: Buffer): number[] | undefined {
    if (this.sizes.datEntrySize !== DatEntry.size) return undefined;
    const [view, runs] = [viewOf(data), [] as number[]];
    for (let pointer = this.first; pointer < this.end;) {
      const { block, start, end, reserved } = DatEntry.decode(data, this.offsetOf(pointer));
      const isPlain = block < 2 ** 52 && fitsBack(start) && fitsBack(end) && reserved === 0n;
      if (!isPlain || runs.push(pointer, block, start, end) > MAX_RUNS * FIELDS) return undefined;
      pointer += datRunLength(view, this.offsetOf(pointer), DatEntry.size, this.end - pointer);
    }
    return runs.slice();
  }
}

function findRun(runs: number[], pointer: number): number {
  let at = runs.length - FIELDS;
  while (runs[at + FIRST]! > pointer) at -= FIELDS;
  return at;
}
