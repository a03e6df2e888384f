// Blocks that were written together have numbers that count up, in summaries and in the DAT. These are the only
// loops that run once for every such block, and they are kept small so that V8 compiles them early and cheaply.
import { corrupt } from '../base/errors.js';

const WORD = 2 ** 32;
/** From here on, the upper half of a number makes it too large to count in. */
const MAX_HIGH = 2 ** 21;

export function viewOf(data: Buffer): DataView {
  return new DataView(data.buffer, data.byteOffset, data.length);
}

/** How many of the `limit` records from `at` count up. Each is one 64-bit number, or with a `size` of 16 two. */
export function countingUp(view: DataView, at: number, size: number, limit: number): number {
  const other = size - 8;
  const low = view.getUint32(at, true);
  const high = view.getUint32(at + 4, true);
  const otherLow = view.getUint32(at + other, true);
  const otherHigh = view.getUint32(at + other + 4, true);
  if (high >= MAX_HIGH || otherHigh >= MAX_HIGH) return 1;
  let count = 1;
  for (let next = at + size; count < limit; count++, next += size) {
    if (
      view.getUint32(next, true) !== low + count ||
      view.getUint32(next + 4, true) !== high ||
      view.getUint32(next + other, true) !== otherLow + count ||
      view.getUint32(next + other + 4, true) !== otherHigh
    )
      break;
  }
  return count;
}

/** Writes `count` 64-bit numbers, `stride` bytes apart. */
export function writeRun(
  view: DataView,
  at: number,
  stride: number,
  count: number,
  first: number,
  step = 1,
): void {
  if (!(first >= 0 && Number.isSafeInteger(first + (count - 1) * step)))
    throw corrupt(`${first} is out of range for a count`);
  for (let value = first, end = at + count * stride; at < end; at += stride, value += step) {
    view.setUint32(at, value, true);
    view.setUint32(at + 4, value / WORD, true);
  }
}

/** How many of the `limit` DAT entries from `at` differ only by addresses that count up, or that are all 0. */
export function datRunLength(view: DataView, at: number, entrySize: number, limit: number): number {
  const address = view.getUint32(at, true);
  const high = view.getInt32(at + 4, true);
  const step = address === 0 && high === 0 ? 0 : 1;
  // Unrolled, since this runs once for every block of the volume.
  const startLow = view.getInt32(at + 8, true);
  const startHigh = view.getInt32(at + 12, true);
  const endLow = view.getInt32(at + 16, true);
  const endHigh = view.getInt32(at + 20, true);
  const spareLow = view.getInt32(at + 24, true);
  const spareHigh = view.getInt32(at + 28, true);
  let count = 1;
  for (let next = at + entrySize; count < limit; count++, next += entrySize) {
    const difference =
      (view.getInt32(next + 4, true) ^ high) |
      (view.getInt32(next + 8, true) ^ startLow) |
      (view.getInt32(next + 12, true) ^ startHigh) |
      (view.getInt32(next + 16, true) ^ endLow) |
      (view.getInt32(next + 20, true) ^ endHigh) |
      (view.getInt32(next + 24, true) ^ spareLow) |
      (view.getInt32(next + 28, true) ^ spareHigh);
    if (difference !== 0 || view.getUint32(next, true) !== address + count * step) break;
  }
  return count;
}
