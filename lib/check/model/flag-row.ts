import { floorIndex } from '../../metadata/block-map.js';

const FLAG_BITS = 8;
const FLAG_MASK = 0xff;

/** Up to eight flags for each of a row of entries. Neighbours that have the same, as in a large file, share them. */
export class FlagRow {
  /** In order, the first entry of each span with its flags in the low bits. No two neighbours have the same. */
  private readonly spans = [0];

  constructor(private readonly length: number) {}

  get(index: number): number {
    return this.flagsOf(this.seek(index));
  }

  /** From 1 to `limit` entries that have the flags of the first. */
  alike(index: number, limit: number): number {
    return Math.min(limit, this.startOf(this.seek(index) + 1) - index);
  }

  change(index: number, count: number, set: number, clear: number): void {
    for (let from = index, to; from < index + count; from = to) {
      const span = this.seek(from);
      const flags = (this.flagsOf(span) | set) & ~clear;
      to = Math.min(index + count, this.startOf(span + 1));
      if (flags !== this.flagsOf(span)) this.assign(span, from, to, flags);
    }
  }

  slice(from: number, to: number): FlagRow {
    const row = new FlagRow(to - from);
    for (let index = from, count; index < to; index += count)
      row.change(index - from, (count = this.alike(index, to - index)), this.get(index), 0);
    return row;
  }

  /** Gives other flags to [from, to), which lies in `span`. */
  private assign(span: number, from: number, to: number, flags: number): void {
    const { spans } = this;
    const rest = (to << FLAG_BITS) | this.flagsOf(span);
    const isHead = from === this.startOf(span);
    const isTail = to === this.startOf(span + 1);
    const joinsLeft = isHead && span > 0 && this.flagsOf(span - 1) === flags;
    // This is how marking in sequence goes.
    if (joinsLeft && !isTail) return void (spans[span] = rest);
    const joinsRight = isTail && to < this.length && this.flagsOf(span + 1) === flags;
    const pieces = isHead ? [] : [spans[span]!];
    if (!joinsLeft) pieces.push((from << FLAG_BITS) | flags);
    if (!isTail) pieces.push(rest);
    spans.splice(span, joinsRight ? 2 : 1, ...pieces);
  }

  private flagsOf(span: number): number {
    return this.spans[span]! & FLAG_MASK;
  }

  private startOf(span: number): number {
    return span < this.spans.length ? this.spans[span]! >> FLAG_BITS : this.length;
  }

  private seek(index: number): number {
    return floorIndex(this.spans, (index << FLAG_BITS) | FLAG_MASK);
  }
}
