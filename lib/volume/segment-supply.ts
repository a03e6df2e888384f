import { attempt, corrupt, LfsError } from '../base/errors.js';
import { formatSize } from '../base/units.js';
import { SEGMENT_DIRTY } from '../format/records.js';
import { holderOf } from '../metadata/liveness.js';
import type { Sufile } from '../metadata/sufile.js';
import type { WriteOrigin } from './state.js';

/** Hands clean segments to one commit, and keeps it out of the reserve. */
export class SegmentSupply {
  /** Clean in the sufile, yet holding something that the old state still needs. */
  readonly excluded = new Set<number>();
  private clean: number;

  constructor(
    private readonly origin: WriteOrigin,
    private readonly sufile: Sufile,
    private readonly useReserve: boolean,
  ) {
    this.clean = sufile.header().cleanSegments;
  }

  /** File data stops at the reserve, as in the kernel. */
  demandRoomForData(): void {
    if (!this.useReserve && this.clean < this.origin.reader.geometry.reservedSegments) throw this.full();
  }

  /** Metadata may take half of the reserve, so that files can be removed from a full volume. */
  allocate(): number {
    const floor = this.useReserve ? 0 : this.origin.reader.geometry.reservedSegments / 2;
    const segment = this.clean > floor ? this.sufile.allocate(this.excluded) : undefined;
    if (segment === undefined) throw this.full();
    this.clean--;
    this.checkUnused(segment);
    return segment;
  }

  /** Takes over the segment that the last log names as its next. */
  adoptNext(segment: number, current: number): void {
    if (segment === current || !(segment < this.origin.reader.geometry.segments)) {
      throw corrupt(`the last log names segment ${segment} as the next one`);
    }
    this.checkUnused(segment);
    for (const held of [current, segment]) {
      if (this.sufile.isClean(held)) this.sufile.update(held, { flags: SEGMENT_DIRTY });
    }
  }

  /** One wrong flag in the sufile must not be enough to overwrite files, so the DAT gets a say. */
  private checkUnused(segment: number): void {
    const { reader, metadata, head } = this.origin;
    if (!head) return;
    for (const log of reader.logsOf(segment)) {
      const blocks = attempt(() => reader.blocks(log));
      if (blocks instanceof LfsError) return;
      if (blocks.some((block) => holderOf(metadata, block) !== 'none')) {
        throw corrupt(`segment ${segment} is marked free but holds live blocks`);
      }
    }
  }

  private full(): LfsError {
    const { device, geometry } = this.origin.reader;
    const free = Math.max(
      0,
      this.origin.head
        ? this.origin.metadata.sufile.header().cleanSegments - geometry.reservedSegments
        : geometry.segments - geometry.reservedSegments,
    );
    return new LfsError(
      'no-space',
      `${device.name} is full: the change needs more than the ${formatSize(free * geometry.segmentSize)} that is free`,
      'Write less, or use a larger volume.',
    );
  }
}
