/** Stands before the first entry and after the last, and equals no flags. */
const BORDER = 0xff;
/** Bounds the search for equal flags, so that a caller who takes few at a time does not pay for many. */
const MAX_SEARCH = 256;

/** Up to seven flags for each of a row of entries. While all have the same, as in a large file, they take no room. */
export class FlagRow {
  private common = 0;
  /** Entry N is at N + 1. */
  private each?: Uint8Array;
  /** How many entries differ from the one before. */
  private edges = 0;

  constructor(private readonly length: number) {}

  get(index: number): number {
    return this.each ? this.each[index + 1]! : this.common;
  }

  /** From 1 to `limit` entries that have the flags of the first. */
  alike(index: number, limit: number): number {
    const { each } = this;
    if (!each) return limit;
    const most = Math.min(limit, MAX_SEARCH);
    let count = 1;
    while (count < most && each[index + 1 + count] === each[index + 1]) count++;
    return count;
  }

  change(index: number, count: number, set: number, clear: number): void {
    if (!this.each && count === this.length) {
      this.common = (this.common | set) & ~clear;
      return;
    }
    const each = (this.each ??= new Uint8Array(this.length + 2).fill(BORDER).fill(this.common, 1, -1));
    let oldBefore = each[index]!;
    let newBefore = oldBefore;
    let { edges } = this;
    const end = index + 1 + count;
    for (let at = index + 1; at < end; at++) {
      const old = each[at]!;
      const now = (each[at] = (old | set) & ~clear);
      edges += (now === newBefore ? 0 : 1) - (old === oldBefore ? 0 : 1);
      oldBefore = old;
      newBefore = now;
    }
    this.edges = edges + (each[end] === newBefore ? 0 : 1) - (each[end] === oldBefore ? 0 : 1);
    if (this.edges > 0) return;
    this.common = newBefore;
    this.each = undefined;
  }

  slice(from: number, to: number): FlagRow {
    const row = new FlagRow(to - from);
    for (let index = from, count; index < to; index += count)
      row.change(index - from, (count = this.alike(index, to - index)), this.get(index), 0);
    return row;
  }
}
