import { datRunLength, viewOf } from '../format/runs.js';
import { DatEntry } from '../format/records.js';

const [FIRST, ADDRESS, START, END, FIELDS] = [0, 1, 2, 3, 4];
/** With more, looking one up would be slow, and they would save little. */
const MAX_RUNS = 24;

/** Entries with the same flags and lifetime, at one address after another or at none, which can be judged as one. */
export interface Stretch {
  flags: number;
  address: number;
  start: number;
  end: number;
  count: number;
}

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
    return addressIn(content, findRun(content, pointer), pointer);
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

  /** As many of `limit` entries as are known to be alike. */
  stretch(pointer: number, limit: number): Stretch {
    const { content } = this;
    const index = pointer - this.first;
    const flags = this.flags[index]!;
    if (!Array.isArray(content))
      return {
        flags,
        address: this.address(pointer),
        start: this.start(pointer),
        end: this.endOf(pointer),
        count: 1,
      };
    const at = findRun(content, pointer);
    const room = Math.min(
      limit,
      (at + FIELDS < content.length ? content[at + FIELDS + FIRST]! : this.end) - pointer,
    );
    let count = 1;
    while (count < room && this.flags[index + count] === flags) count++;
    return {
      flags,
      address: addressIn(content, at, pointer),
      start: content[at + START]!,
      end: content[at + END]!,
      count,
    };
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
    const view = viewOf(data);
    const runs: number[] = [];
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

function addressIn(runs: number[], at: number, pointer: number): number {
  const address = runs[at + ADDRESS]!;
  return address === 0 ? 0 : address + pointer - runs[at + FIRST]!;
}
