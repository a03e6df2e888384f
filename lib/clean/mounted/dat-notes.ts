// For each block of the DAT, whether it has to be read again. A block that is unchanged on disk still has to be when the
// checkpoints that keep its entries alive have changed.
import { floorIndex } from '../../format/map-node.js';
import type { KeptCheckpoints } from './kept.js';

const KEYS_PER_PAGE = 64;
const [IS_STALE, FIRST_HOLDER, LAST_HOLDER, LAST_END, COLUMNS] = [0, 1, 2, 3, 4];

export const BYTES_PER_NOTE = (COLUMNS + 1) * Float64Array.BYTES_PER_ELEMENT;

/** What the entries of one block that are no longer current depend on. All three are checkpoints, or 0 for none. */
export interface DatNote {
  /** Each live entry is held by its newest snapshot, or else its newest kept checkpoint. These are the extremes of those. */
  firstHolder: number;
  lastHolder: number;
  /** The latest end of an entry that no snapshot holds. Only a snapshot from before that can come to hold one. */
  lastEnd: number;
}

/** The checkpoints that `left` keeps and `right` does not, or that only `left` has as snapshots. They ascend. */
function differences(left: KeptCheckpoints, right: KeptCheckpoints): number[] {
  const onlyLeft = (kind: keyof KeptCheckpoints): number[] =>
    left[kind].filter((cno) => right[kind][floorIndex(right[kind], cno)] !== cno);
  return onlyLeft('checkpoints')
    .concat(onlyLeft('snapshots'))
    .sort((first, second) => first - second);
}

export class DatNotes {
  /** The keys come from the volume, so they may be far apart. */
  private readonly pages = new Map<number, Float64Array>();

  markStale(key: number): void {
    this.pageOf(key)[(key % KEYS_PER_PAGE) * COLUMNS + IS_STALE] = 1;
  }

  /** For a block that has just been read. */
  set(key: number, { firstHolder, lastHolder, lastEnd }: DatNote): void {
    const [page, at] = [this.pageOf(key), (key % KEYS_PER_PAGE) * COLUMNS];
    page[at + IS_STALE] = 0;
    page[at + FIRST_HOLDER] = firstHolder;
    page[at + LAST_HOLDER] = lastHolder;
    page[at + LAST_END] = lastEnd;
  }

  /** Marks the blocks in which an entry may have another holder, now that `after` are kept in place of `before`. */
  markAffected(before: KeptCheckpoints, after: KeptCheckpoints): void {
    const lost = differences(before, after);
    const [firstGained = Infinity] = differences(after, before);
    for (const page of this.pages.values()) {
      for (let at = 0; at < page.length; at += COLUMNS) {
        const lastLost = lost[floorIndex(lost, page[at + LAST_HOLDER]!)] ?? -1;
        if (lastLost >= page[at + FIRST_HOLDER]! || firstGained < page[at + LAST_END]!)
          page[at + IS_STALE] = 1;
      }
    }
  }

  *staleKeys(): Generator<number> {
    for (const [index, page] of this.pages)
      for (let slot = 0; slot < KEYS_PER_PAGE; slot++)
        if (page[slot * COLUMNS + IS_STALE]) yield index * KEYS_PER_PAGE + slot;
  }

  private pageOf(key: number): Float64Array {
    const index = Math.floor(key / KEYS_PER_PAGE);
    let page = this.pages.get(index);
    if (!page) this.pages.set(index, (page = new Float64Array(KEYS_PER_PAGE * COLUMNS)));
    return page;
  }
}
