// Blocks that were written together have DAT entries that differ only by their addresses, which count up.
import { DatEntry } from './records.js';

export function viewOf(data: Buffer): DataView {
  return new DataView(data.buffer, data.byteOffset, data.length);
}

/** How many of the `limit` entries from offset `at` are such a run. Entries with no address run on too. */
export function datRunLength(view: DataView, at: number, entrySize: number, limit: number): number {
  const address = view.getUint32(at, true);
  const step = address === 0 && view.getInt32(at + 4) === 0 ? 0 : 1;
  let count = 1;
  for (let next = at + entrySize; count < limit; count++, next += entrySize) {
    if (view.getUint32(next, true) !== address + count * step) return count;
    for (let word = 4; word < DatEntry.size; word += 4)
      if (view.getInt32(next + word, true) !== view.getInt32(at + word, true)) return count;
  }
  return count;
}
