// Which use each segment of a mounted volume is in now. A use lasts from a segment's first log until it is freed, and is
// known by the sequence number of its logs.
import { orUndefined } from '../../base/errors.js';
import { SEGMENT_DIRTY, type SegmentUsage } from '../../format/records.js';
import type { KernelVolume } from '../../kernel/kernel-volume.js';
import type { LogReader } from '../../log/log-reader.js';

/** Stands for the sequence number of a segment whose first summary is damaged. It counts as older than any state. */
export const UNKNOWN = -1;
/** A segment that was written this lately could be freed and filled again under the same time and length. */
const RECENT_SECONDS = 2;

const isSame = (left: SegmentUsage, right: SegmentUsage): boolean =>
  left.modified === right.modified && left.blocks === right.blocks && left.flags === right.flags;

/** A segment, as it was when someone began to read it. */
export interface SegmentUse {
  segment: number;
  sequence: number;
  usage: SegmentUsage;
}

export class SegmentUses {
  private readonly known = new Map<number, { usage: SegmentUsage; sequence: number }>();

  /** `reader` reads past the host's cache. */
  constructor(
    private readonly kernel: Pick<KernelVolume, 'segmentUsages'>,
    private readonly reader: LogReader,
  ) {}

  /**
   * Undefined if the segment is free or still empty. If it is in the same use after a read as it was in some state, the read
   * gave that state's bytes. A caller that has just asked the kernel for `usage` may pass that.
   */
  sequenceOf(segment: number, usage = this.usageOf(segment)): number | undefined {
    if (!(usage.flags & SEGMENT_DIRTY) || usage.blocks === 0) return undefined;
    const known = this.known.get(segment);
    if (known && isSame(known.usage, usage)) return known.sequence;
    const sequence = orUndefined(() => this.readSequence(segment));
    // A summary that is being written over looks damaged.
    if (sequence === undefined && !isSame(usage, this.usageOf(segment))) return this.sequenceOf(segment);
    if (Math.abs(Date.now() / 1000 - usage.modified) > RECENT_SECONDS)
      this.known.set(segment, { usage, sequence: sequence ?? UNKNOWN });
    return sequence ?? UNKNOWN;
  }

  /** Undefined if the segment is free or still empty. */
  useOf(segment: number): SegmentUse | undefined {
    const usage = this.usageOf(segment);
    const sequence = this.sequenceOf(segment, usage);
    return sequence === undefined ? undefined : { segment, sequence, usage };
  }

  /** Whether a segment has not been freed since `useOf`. Where no summary tells, any change in the sufile counts as that. */
  lasts({ segment, sequence, usage }: SegmentUse): boolean {
    const now = this.useOf(segment);
    return now?.sequence === sequence && (sequence !== UNKNOWN || isSame(usage, now.usage));
  }

  /** Of every segment, with the kernel asked only once for many. */
  *usages(): Generator<[segment: number, usage: SegmentUsage]> {
    const { segments } = this.reader.geometry;
    for (let segment = 0; segment < segments;) {
      const batch = this.kernel.segmentUsages(segment, segments - segment);
      if (batch.length === 0) return;
      for (const usage of batch) yield [segment++, usage];
    }
  }

  /** A segment that `nilfs-resize` has cut off is free. */
  usageOf(segment: number): SegmentUsage {
    return this.kernel.segmentUsages(segment, 1)[0] ?? { modified: 0, blocks: 0, flags: 0 };
  }

  private readSequence(segment: number): number | undefined {
    const { reader } = this;
    const log = reader.logAt(reader.geometry.segmentStart(segment));
    return log && reader.summaryIsIntact(log) ? log.header.sequence : undefined;
  }
}
