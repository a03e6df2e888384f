import { corrupt } from '../base/errors.js';
import { SUFILE_INO } from '../format/inode.js';
import { SEGMENT_DIRTY, SEGMENT_ERROR, SegmentUsage, SufileHeader } from '../format/records.js';
import { BlockFile } from './block-file.js';
import type { BlockSpace, PointerSource } from './block-space.js';
import { SlotLayout } from './slot-layout.js';

const CLEAN: SegmentUsage = { modified: 0, blocks: 0, flags: 0 };

/** The segment usage file. A hole in it stands for clean segments. */
export class Sufile {
  readonly file: BlockFile;
  readonly layout: SlotLayout;
  private readonly segments: number;

  constructor(rawInode: Buffer, space: BlockSpace, source: PointerSource) {
    this.file = new BlockFile(SUFILE_INO, rawInode, space, source);
    this.layout = new SlotLayout(space.blockSize, space.geometry.segmentUsageSize, SufileHeader.size, 0);
    this.segments = space.geometry.segments;
  }

  header(): SufileHeader {
    const block = this.file.read(0);
    if (!block) throw corrupt('the sufile has no header');
    return SufileHeader.decode(block);
  }

  usage(segment: number): SegmentUsage {
    const block = this.file.read(this.layout.key(segment));
    return block ? SegmentUsage.decode(block, this.layout.offset(segment)) : { ...CLEAN };
  }

  isClean(segment: number): boolean {
    const block = this.file.read(this.layout.key(segment));
    return !block || SegmentUsage.fields.flags.get(block, this.layout.offset(segment)) === 0;
  }

  /** @internal */
  isBad(segment: number): boolean {
    return (this.usage(segment).flags & SEGMENT_ERROR) !== 0;
  }

  /** The segments that are not clean, in order. Holes cost nothing. */
  *usedSegments(): Generator<number> {
    for (const { key } of this.file.map.entries()) {
      const [first, end] = this.layout.range(key);
      for (let segment = first; segment < Math.min(end, this.segments); segment++) {
        if (!this.isClean(segment)) yield segment;
      }
    }
  }

  /** @internal */
  format(): void {
    this.updateHeader({ cleanSegments: this.segments, lastAllocated: this.segments - 1 });
  }

  /** The next clean segment, going round the volume from the last one taken. */
  nextClean(excluded: ReadonlySet<number>, limit = Infinity): number | undefined {
    const count = Math.min(this.segments, limit);
    const last = Math.min(this.header().lastAllocated, count - 1);
    for (let step = 1; step <= count; step++) {
      const segment = (last + step) % count;
      if (this.isClean(segment) && !excluded.has(segment)) return segment;
    }
    return undefined;
  }

  /** @internal */
  take(segment: number): void {
    this.update(segment, { ...CLEAN, flags: SEGMENT_DIRTY });
    this.updateHeader({ lastAllocated: segment });
  }

  /** @internal */
  free(segment: number): void {
    this.update(segment, CLEAN);
  }

  /**
   * Keeps the header's counts in step.
   * @internal
   */
  update(segment: number, changes: Partial<SegmentUsage>): void {
    const before = this.usage(segment).flags;
    const after = changes.flags ?? before;
    SegmentUsage.encode(changes, this.file.edit(this.layout.key(segment)), this.layout.offset(segment));
    if (after === before) return;
    const { cleanSegments, dirtySegments } = this.header();
    this.updateHeader({
      cleanSegments: cleanSegments + Number(after === 0) - Number(before === 0),
      dirtySegments: dirtySegments + Math.sign((after & SEGMENT_DIRTY) - (before & SEGMENT_DIRTY)),
    });
  }

  /** @internal */
  updateHeader(changes: Partial<SufileHeader>): void {
    SufileHeader.encode(changes, this.file.edit(0));
  }
}
