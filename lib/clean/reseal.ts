// clean --seal: the live blocks of unsealed logs move to new logs, which have seals.
import { isNeeded } from '../metadata/liveness.js';
import type { VolumeState } from '../volume/state.js';
import type { Volume } from '../volume/volume.js';
import type { Census, SegmentCensus } from './census.js';
import { type Cleaner, emptiestFirst } from './cleaner.js';

/** Where room is short, old checkpoints are given up in this many steps. Each costs a few scans of the DAT. */
const STEPS = 8;

function unsealedSegments(state: VolumeState, { scan, kept, segments }: Census): SegmentCensus[] {
  // Outside seals do not count, since it is seals in the logs that were asked for.
  const { integrity, geometry } = state.withSeals(undefined);
  const found = new Set<number>();
  const note = (address: number): void => {
    const segment = geometry.segmentOf(address);
    if (!found.has(segment) && !integrity.covers(address)) found.add(segment);
  };
  scan.forEachRun(({ address, start, end }) => address !== 0 && isNeeded(kept, start, end) && note(address));
  scan.forEachOwnBlock(({ pointer }) => note(pointer));
  return segments.filter(({ segment }) => found.has(segment));
}

/**
 * Seals all live blocks, and keeps as many of the checkpoints in `history` as there is room for, giving up the oldest
 * first. `reclaim` frees what is dead. Returns how many segments are left unsealed even without them.
 */
export async function sealKeepingHistory(
  history: readonly number[],
  volume: Volume,
  cleaner: Cleaner,
  reclaim: () => Promise<void>,
): Promise<number> {
  const cleanSegments = (): number => volume.info().cleanSegments;
  // Seals take room too. A volume that had room for a file before must still have some afterwards.
  const floor = Math.min(cleanSegments(), volume.onDisk.geometry.reservedSegments + 1);
  const step = Math.ceil(history.length / STEPS);
  // The emptiest come first, since they make room for the others.
  const choose = (census: Census): SegmentCensus[] =>
    emptiestFirst(unsealedSegments(volume.onDisk, census)).filter(
      ({ segment }) => !cleaner.refused.has(segment),
    );
  for (let kept = history; ; kept = kept.slice(step)) {
    cleaner.retain(kept);
    await reclaim();
    const left = await cleaner.evacuate(choose);
    if (kept.length === 0 || (left === 0 && cleanSegments() >= floor)) return left;
  }
}
