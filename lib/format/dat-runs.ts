// Blocks that were written together have DAT entries that differ only by their addresses, which count up.

export function viewOf(data: Buffer): DataView {
  return new DataView(data.buffer, data.byteOffset, data.length);
}

/** How many of the `limit` entries from offset `at` are such a run. Entries with no address run on too. */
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
