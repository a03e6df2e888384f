import type { Arena } from './arena.js';
import type { Slab } from './slab-pool.js';

/** For each column: its least value, then where it starts and how wide it is. */
const HEAD_BYTES = 16;

function widthFor(least: number, most: number): number {
  if (!Number.isSafeInteger(least) || !Number.isSafeInteger(most)) return 8;
  const span = most - least;
  return span === 0 ? 0 : span < 2 ** 8 ? 1 : span < 2 ** 16 ? 2 : span < 2 ** 32 ? 4 : 8;
}

/** V8 boxes what comes out of a Float64Array, and code that has met one box is slower with all numbers from then on. */
const unboxed = (value: number): number => ((value | 0) === value ? value | 0 : value);

/** A table of whole numbers that never changes. Each column takes only the bytes that its range of values needs. */
export class PackedRows {
  readonly length: number;
  private readonly slab: Slab;
  /** In units of 8 bytes. */
  private readonly head: number;

  /** `numbers` has one row after another. */
  constructor(arena: Arena, numbers: readonly number[], columns: number) {
    const length = (this.length = numbers.length / columns);
    const [bases, widths]: [number[], number[]] = [[], []];
    let bytes = columns * HEAD_BYTES;
    for (let column = 0; column < columns; column++) {
      let least = numbers[column] ?? 0;
      let most = least;
      for (let at = column; at < numbers.length; at += columns) {
        if (numbers[at]! < least) least = numbers[at]!;
        else if (numbers[at]! > most) most = numbers[at]!;
      }
      const width = widthFor(least, most);
      bases.push(width === 8 ? 0 : least);
      widths.push(width);
      bytes += Math.ceil((width * length) / 8) * 8;
    }
    const { slab, offset } = arena.allocate(bytes);
    const { u8, u16, u32, f64 } = slab.edit();
    this.slab = slab;
    this.head = offset >> 3;
    for (let column = 0, start = offset + columns * HEAD_BYTES; column < columns; column++) {
      const width = widths[column]!;
      const base = bases[column]!;
      const first = width === 0 ? 0 : start / width;
      const head = this.head + 2 * column;
      f64[head] = base;
      u32[2 * head + 2] = first;
      u32[2 * head + 3] = width;
      const cells = width === 1 ? u8 : width === 2 ? u16 : width === 4 ? u32 : f64;
      for (let row = 0; width > 0 && row < length; row++)
        cells[first + row] = numbers[row * columns + column]! - base;
      start += Math.ceil((width * length) / 8) * 8;
    }
  }

  get(row: number, column: number): number {
    const frame = this.slab.read();
    const { u32, f64 } = frame;
    const head = this.head + 2 * column;
    const at = u32[2 * head + 2]! + row;
    const width = u32[2 * head + 3];
    if (width === 0) return unboxed(f64[head]!);
    const cell =
      width === 2 ? frame.u16[at]! : width === 1 ? frame.u8[at]! : width === 4 ? u32[at]! : f64[at]!;
    return unboxed(f64[head]! + cell);
  }
}
