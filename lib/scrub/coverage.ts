// Which segments are sealed and when each was last read. That gives the order of a scrub, and the end of its report.
import { cached } from '../base/cache.js';
import { HAS_OPEN_ROT, LEFT_UNSEALED, type ProgressSlot } from '../format/own/scrub-progress.js';
import { SEGMENT_ACTIVE, SEGMENT_DIRTY, type SegmentUsage } from '../format/records.js';
import { UNKNOWN } from '../volume/mounted/segment-uses.js';
import type { ScrubRecord } from './record.js';
import type { Subject } from './subject.js';

/** A segment that is in use. */
export interface Standing {
  segment: number;
  blocks: number;
  isActive: boolean;
  isSealed: boolean;
  /** Of its present use. */
  lastRead?: ProgressSlot;
}

export interface Coverage {
  /** In bytes: all that the segments in use hold, and the part of that in segments with an outside seal. */
  usedBytes: number;
  sealedBytes: number;
  /** How much was last read by each scrub, oldest first. The time is null for what none has read. */
  lastRead: { time: Date | null; bytes: number }[];
  /** The segments with rot that is needed and not mended, as of their last reading. */
  rottenSegments: number[];
}

export class CoverageMap {
  constructor(
    private readonly subject: Subject,
    private readonly record: ScrubRecord,
  ) {}

  /** The sufile may give a segment any length. */
  blocksOf(segment: number, { blocks }: SegmentUsage): number {
    const { geometry } = this.subject;
    return Math.min(blocks, geometry.segmentEnd(segment) - geometry.segmentStart(segment));
  }

  /** The sequence number of the seal that a segment has in its present use. */
  currentSeal(segment: number, usage = this.subject.uses.usageOf(segment)): number | undefined {
    const sequences = this.record.seals?.sequencesOf(segment) ?? [];
    const sequence = sequences.length > 0 ? this.sequenceOf(segment, usage) : undefined;
    return sequence === UNKNOWN ? sequences[0] : sequences.find((sealed) => sealed === sequence);
  }

  /** In the order in which they are due: those that are still to be sealed, and then those that were read longest ago. */
  due(now: number): Standing[] {
    const rankOf = ({ isActive, isSealed, lastRead }: Standing): number => {
      if (!isActive && !isSealed && !((lastRead?.flags ?? 0) & LEFT_UNSEALED)) return -1;
      // A time that lies ahead comes from a wrong clock, and would put the segment last for ever.
      return lastRead && lastRead.readAt <= now ? lastRead.readAt : 0;
    };
    return this.standings().sort((left, right) => rankOf(left) - rankOf(right));
  }

  summarise(): Coverage {
    const { blockSize } = this.subject.geometry;
    const coverage: Coverage = { usedBytes: 0, sealedBytes: 0, lastRead: [], rottenSegments: [] };
    const byTime = new Map<number, { bytes: number }>();
    for (const { segment, blocks, isSealed, lastRead } of this.standings()) {
      const read = Math.min(blocks, lastRead?.blocks ?? 0);
      coverage.usedBytes += blocks * blockSize;
      if (isSealed) coverage.sealedBytes += blocks * blockSize;
      if (lastRead) cached(byTime, lastRead.readAt, () => ({ bytes: 0 })).bytes += read * blockSize;
      if (read < blocks) cached(byTime, -1, () => ({ bytes: 0 })).bytes += (blocks - read) * blockSize;
      if ((lastRead?.flags ?? 0) & HAS_OPEN_ROT) coverage.rottenSegments.push(segment);
    }
    for (const [time, { bytes }] of [...byTime].sort(([left], [right]) => left - right))
      coverage.lastRead.push({ time: time < 0 ? null : new Date(time), bytes });
    return coverage;
  }

  private standings(): Standing[] {
    const standings: Standing[] = [];
    for (const [segment, usage] of this.subject.uses.usages()) {
      if (!(usage.flags & SEGMENT_DIRTY) || usage.blocks === 0) continue;
      const slot = this.record.slotOf(segment);
      const isRead = slot && [slot.sequence, UNKNOWN].includes(this.sequenceOf(segment, usage)!);
      standings.push({
        segment,
        blocks: this.blocksOf(segment, usage),
        isActive: (usage.flags & SEGMENT_ACTIVE) !== 0,
        isSealed: this.isSealed(segment, usage),
        lastRead: isRead ? slot : undefined,
      });
    }
    return standings;
  }

  private isSealed(segment: number, usage: SegmentUsage): boolean {
    const sequence = this.currentSeal(segment, usage);
    return sequence !== undefined && !this.record.seals!.isCutShort({ segment, sequence }, usage.blocks);
  }

  /** Reading the first summary of every segment would take a hard disk minutes, so the record answers where the sufile has not changed. */
  private sequenceOf(segment: number, usage: SegmentUsage): number | undefined {
    const slot = usage.flags & SEGMENT_DIRTY ? this.record.slotOf(segment) : undefined;
    const isUnchanged = slot?.modified === usage.modified && slot.blocks === usage.blocks;
    return isUnchanged ? slot.sequence : this.subject.uses.sequenceOf(segment, usage);
  }
}
