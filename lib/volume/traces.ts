// A quick look for what a volume leaves behind when something else is put over it.
import { KIB } from '../base/units.js';
import type { BlockDevice } from '../device/block-device.js';
import { probeOf } from '../device/probe.js';
import { SummaryHeader } from '../format/summary.js';
import { secondaryOffset } from '../format/superblock.js';
import { startsLikeLog } from '../log/loose-logs.js';
import { readSuperblockAt } from '../log/superblocks.js';

const SMALLEST_SEGMENT = 16 * KIB;
const SAMPLES_PER_DOUBLING = 4;

/**
 * Ascending multiples of `unit` that thin out along the device, since a volume fills from its start: about a hundred on
 * the largest disk. Whatever power of two times `unit` a segment is, its first few starts are among them.
 */
export function* likelySegmentStarts(size: number, unit = SMALLEST_SEGMENT): Generator<number> {
  for (let offset = unit, step = unit; offset + SummaryHeader.size <= size; offset += step) {
    yield offset;
    if (offset >= 2 * SAMPLES_PER_DOUBLING * step) step *= 2;
  }
}

/** Whether the device ends with a spare superblock, or has a summary where a segment is likely to start. */
export function hasTracesOfVolume(device: BlockDevice): boolean {
  if (!readSuperblockAt(device, secondaryOffset(device.size)).fault) return true;
  const probe = probeOf(device);
  for (const offset of [4 * KIB, ...likelySegmentStarts(device.size)]) {
    const header = probe(offset, SummaryHeader.size);
    if (header && startsLikeLog(header)) return true;
  }
  return false;
}
