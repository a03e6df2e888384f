import { datRunLength, viewOf } from '../../format/runs.js';
import { DatEntry } from '../../format/records.js';
import { FlagRow } from './flag-row.js';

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

interface Sizes {
  blockSize: number;
  datEntrySize: number;
}

/**
 * Whole blocks of DAT entries. While they are unchanged and make few runs they are kept as those, so that one
 * page can hold a long part of a large file. Otherwise a page is the bytes of one block.
 */
export class DatPage {
  changed = false;

  /** Its entries are [first, end). */
  private constructor(
    readonly first: number,
    readonly end: number,
    private readonly sizes: Sizes,
    private content: Buffer | number[],
    readonly flags: FlagRow = new FlagRow(end - first),
  ) {}

  /** `data` is not kept. Without it the block is a new one. */
  static ofBlock(first: number, end: number, sizes: Sizes, data?: Buffer): DatPage {
    const runs = data && sizes.datEntrySize === DatEntry.size ? runsOf(data, first, end) : undefined;
    const page = new DatPage(
      first,
      end,
      sizes,
      runs ?? (data ? Buffer.from(data) : Buffer.alloc(sizes.blockSize)),
    );
    page.changed = !data;
    return page;
  }

  /** This page and the next as one, if that is still one of few runs. Neither may have flags yet. */
  joinedWith(next: DatPage): DatPage | undefined {
    const [left, right] = [this.content, next.content];
    if (!Array.isArray(left) || !Array.isArray(right) || this.end !== next.first) return undefined;
    const last = left.length - FIELDS;
    const goesOn =
      addressIn(left, last, next.first) === right[ADDRESS] &&
      left[last + START] === right[START] &&
      left[last + END] === right[END];
    const runs = left.concat(goesOn ? right.slice(FIELDS) : right);
    return runs.length <= MAX_RUNS * FIELDS ? new DatPage(this.first, next.end, this.sizes, runs) : undefined;
  }

  /** The page for some of its blocks. */
  slice(first: number, end: number): DatPage {
    if (first === this.first && end === this.end) return this;
    const all = this.content as number[];
    const from = findRun(all, first);
    const runs = all.slice(from, findRun(all, end - 1) + FIELDS);
    [runs[FIRST], runs[ADDRESS]] = [first, addressIn(all, from, first)];
    return new DatPage(first, end, this.sizes, runs, this.flags.slice(first - this.first, end - this.first));
  }

  /** As it is to be on disk. Like `update`, this is for a page of one block. */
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

  /** Fills in `stretch` with as many of `limit` entries as are known to be alike. */
  stretch(pointer: number, limit: number, stretch: Stretch): Stretch {
    const { content, flags } = this;
    const index = pointer - this.first;
    stretch.flags = flags.get(index);
    if (!Array.isArray(content)) {
      stretch.address = this.address(pointer);
      stretch.start = this.start(pointer);
      stretch.end = this.endOf(pointer);
      stretch.count = 1;
      return stretch;
    }
    const at = findRun(content, pointer);
    const runEnd = at + FIELDS < content.length ? content[at + FIELDS + FIRST]! : this.end;
    stretch.address = addressIn(content, at, pointer);
    stretch.start = content[at + START]!;
    stretch.end = content[at + END]!;
    stretch.count = flags.alike(index, Math.min(limit, runEnd - pointer) | 0);
    return stretch;
  }

  update(pointer: number, changes: Partial<DatEntry>): void {
    this.content = DatEntry.encode(changes, this.data, this.offsetOf(pointer));
    this.changed = true;
  }

  private offsetOf(pointer: number): number {
    return (pointer - this.first) * this.sizes.datEntrySize;
  }
}

/** Undefined unless they would give back the very same bytes. */
function runsOf(data: Buffer, first: number, pageEnd: number): number[] | undefined {
  const view = viewOf(data);
  const runs: number[] = [];
  for (let pointer = first; pointer < pageEnd;) {
    const at = (pointer - first) * DatEntry.size;
    const { block, start, end, reserved } = DatEntry.decode(data, at);
    const isPlain = block < 2 ** 52 && fitsBack(start) && fitsBack(end) && reserved === 0n;
    if (!isPlain || runs.push(pointer, block, start, end) > MAX_RUNS * FIELDS) return undefined;
    pointer += datRunLength(view, at, DatEntry.size, pageEnd - pointer);
  }
  return runs.slice();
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
