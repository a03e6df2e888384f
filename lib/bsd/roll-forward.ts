// Following the log past a checkpoint. Nothing is written: the result is where inodes have moved to.
import { orUndefined } from '../base/errors.js';
import type { Disk } from './disk.js';
import {
  IFILE_INO,
  PARTIAL_BY_CLEANER,
  PARTIAL_BY_RECOVERY,
  PARTIAL_CONTINUES,
  type Summary,
} from './layout.js';
import { hasIntactData, type PartialSegment, readInodes, readPartial } from './partial-segment.js';

/** What came after a checkpoint. */
export interface Tail {
  applied: PartialSegment[];
  /** Whole, but part of something that never finished. */
  dropped: PartialSegment[];
  /** The new address of each inode, or 0 for one that was deleted. */
  moved: Map<number, number>;
}

type Previous = Pick<Summary, 'serial' | 'created' | 'next'>;

/** A reused segment can keep an old summary whose checksums are good. */
function isSuccessor(
  disk: Disk,
  previous: Previous,
  summary: Summary,
  startsSegment: boolean,
  staleUntil: number,
): boolean {
  if (disk.layout.version > 1) return summary.serial === previous.serial + 1;
  // Version 1 has only times, in seconds. Where they cannot tell old from new, the log ends.
  if (summary.created < previous.created) return false;
  return startsSegment ? summary.created > staleUntil : summary.next === previous.next;
}

/**
 * The whole partial segments that were written after the checkpoint, in order. In version 1, a segment
 * that was begun no later than `staleUntil` is taken to be an old one.
 */
function* followLog(disk: Disk, staleUntil: number): Generator<PartialSegment> {
  const { superblock } = disk;
  let previous: Previous = {
    serial: superblock.serial,
    created: superblock.written,
    next: superblock.nextSegment,
  };
  let segment = disk.segmentOf(superblock.currentSegment);
  let end = superblock.nextPartial;
  const visited = new Set([segment]);
  const successorAt = (address: number, startsSegment: boolean): PartialSegment | undefined => {
    const partial = orUndefined(() => readPartial(disk, address));
    return partial && isSuccessor(disk, previous, partial.summary, startsSegment, staleUntil)
      ? partial
      : undefined;
  };
  for (;;) {
    const room = (disk.segmentStart(segment + 1) - end) * disk.unit;
    let partial = room > 0 ? successorAt(end, false) : undefined;
    if (!partial) {
      // Without serial numbers, only a full segment shows that nothing was lost at its end.
      if (disk.layout.version === 1 && room > disk.summarySize + disk.blockSize) return;
      segment = disk.segmentOf(previous.next);
      if (visited.has(segment)) return;
      visited.add(segment);
      partial = successorAt(disk.firstPartial(segment), true);
    }
    if (!partial || !hasIntactData(disk, partial)) return;
    yield partial;
    previous = partial.summary;
    end = partial.end;
  }
}

/** Whether everything between two checkpoints arrived, which a superblock alone does not promise. */
export function leadsTo(older: Disk, newer: Disk): boolean {
  // Arriving at the right place is proof enough, so the checkpoint's own second need not be ruled out.
  for (const { end } of followLog(older, older.superblock.written - 1))
    if (end === newer.superblock.nextPartial) return true;
  return false;
}

export function noTail(): Tail {
  return { applied: [], dropped: [], moved: new Map() };
}

/**
 * An inode follows its blocks into the log, so taking the inodes takes everything. Blocks whose inode never
 * arrived were never acknowledged, and stay unseen.
 */
export function rollForward(disk: Disk): Tail {
  const tail = noTail();
  for (const partial of followLog(disk, disk.superblock.written)) {
    const { flags } = partial.summary;
    // These only move what exists, and count once their own checkpoint does.
    if (flags & (PARTIAL_BY_CLEANER | PARTIAL_BY_RECOVERY)) break;
    tail.dropped.push(partial);
    if (flags & PARTIAL_CONTINUES) continue;
    const inodes = orUndefined(() => tail.dropped.flatMap((part) => movesIn(disk, part)));
    if (!inodes) break;
    for (const [ino, address] of inodes) if (ino > IFILE_INO) tail.moved.set(ino, address);
    for (const part of tail.dropped.splice(0)) tail.applied.push(part);
  }
  return tail;
}

function movesIn(disk: Disk, { inodeBlocks }: PartialSegment): (readonly [ino: number, address: number])[] {
  return inodeBlocks.flatMap(({ address, count }) =>
    readInodes(disk, address, count).map(
      ({ ino, mode, links }) => [ino, mode !== 0 && links > 0 ? address : 0] as const,
    ),
  );
}
