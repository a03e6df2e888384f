// clean --seal: the live blocks of unsealed logs move to new logs, which have seals.
import { isNeeded } from '../metadata/liveness.js';
import type { VolumeState } from '../volume/state.js';
import type { Volume } from '../volume/volume.js';
import type { Census, SegmentCensus } from './census.js';
import type { Cleaner } from './cleaner.js';

const MAX_STALLS = 3;

function unsealedSegments(
  { seals, geometry }: VolumeState,
  { scan, kept, segments }: Census,
): SegmentCensus[] {
  const found = new Set<number>();
  const note = (address: number): void => {
    const segment = geometry.segmentOf(address);
    if (!found.has(segment) && !seals.covers(address)) found.add(segment);
  };
  scan.forEachRun(({ address, start, end }) => address !== 0 && isNeeded(kept, start, end) && note(address));
  scan.forEachOwnBlock(({ pointer }) => note(pointer));
  return segments.filter(({ segment }) => found.has(segment));
}

/** Returns how many segments are left with unsealed live blocks for lack of room. */
export async function reseal(volume: Volume, cleaner: Cleaner): Promise<number> {
  for (let stalls = 0, least = Infinity; ;) {
    const census = cleaner.census();
    const left = unsealedSegments(volume.onDisk, census).filter(
      ({ segment }) => !cleaner.refused.has(segment),
    );
    stalls = left.length < least ? 0 : stalls + 1;
    least = Math.min(least, left.length);
    if (left.length === 0 || stalls > MAX_STALLS) return left.length;
    // The emptiest come first, since they make room for the others.
    const victims = left.filter(({ isActive }) => !isActive).sort((one, other) => one.live - other.live);
    // The segment at the log's end can be emptied once the log has started afresh elsewhere.
    const detached = victims.length < left.length ? [] : undefined;
    if (!(await cleaner.pass(victims, census, { detached }))) return left.length;
  }
}
