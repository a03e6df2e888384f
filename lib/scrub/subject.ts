// The volume that a scrub reads. The scrub takes no lock, so Linux or another command may write and clean beside it.
import { attempt, LfsError } from '../base/errors.js';
import { type BlockDevice, type DeviceMount } from '../device/block-device.js';
import { LenientDevice } from '../device/lenient-device.js';
import type { Geometry } from '../format/geometry.js';
import { SEGMENT_ACTIVE, type SegmentUsage } from '../format/records.js';
import { LogReader } from '../log/log-reader.js';
import { type Placement, withImage } from '../volume/locate.js';
import { mendMounted, writePastKernel } from '../volume/mounted/mend.js';
import { MountedVolume } from '../volume/mounted/mounted-volume.js';
import { type SegmentUse, SegmentUses } from '../volume/mounted/segment-uses.js';
import { ReadGuard } from '../volume/read-guard.js';
import { checkMayWrite, type VolumeState } from '../volume/state.js';

export interface Subject {
  readonly device: BlockDevice;
  readonly geometry: Geometry;
  readonly mount?: DeviceMount;
  readonly uses: SegmentUses;
  /** What to tell the user of how the volume was found, and of its mends. */
  readonly notes: string[];
  /** Whether its log may go on past the newest checkpoint that can be found. */
  readonly isUnclean: boolean;
  /** Runs a reader on the newest state. It may be run again, and must have no other effects. */
  read<T>(reader: (state: VolumeState) => T): T;
  /** Makes `read` and `uses` show all that has been written so far. */
  catchUp(): void;
  /** Whether a later segment has a super root that a power cut would not take back. */
  isClosed(sequence: number): boolean;
  /** What looked like damage in a segment is none unless this holds afterwards. */
  lasts(use: SegmentUse): boolean;
  /** Writes blocks back in place. Returns false, and writes nothing, unless the use lasts. */
  mend(use: SegmentUse, mends: ReadonlyMap<number, Buffer>): boolean;
  close(): void;
}

export interface SubjectOptions extends Placement {
  seals?: string;
}

/** Linux has it mounted for writing, and says itself which segments are in use. */
class MountedSubject implements Subject {
  readonly geometry: Geometry;
  readonly mount?: DeviceMount;
  readonly uses: SegmentUses;
  readonly isUnclean = false;
  private durableSequence = -1;
  private readonly sealed = new WeakMap<VolumeState, VolumeState>();

  constructor(
    readonly device: BlockDevice,
    private readonly mounted: MountedVolume,
    readonly notes: string[],
    private readonly seals: string | undefined,
  ) {
    ({ geometry: this.geometry, uses: this.uses } = mounted.follower);
    this.mount = device.mountAt?.(0);
    this.catchUp();
  }

  read<T>(reader: (state: VolumeState) => T): T {
    return this.mounted.follower.follow((state) => {
      if (!this.sealed.has(state)) this.sealed.set(state, state.withSeals(this.seals));
      return reader(this.sealed.get(state)!);
    });
  }

  isClosed(sequence: number): boolean {
    if (sequence >= this.durableSequence) this.catchUp();
    return sequence < this.durableSequence;
  }

  lasts(use: SegmentUse): boolean {
    this.catchUp();
    return this.uses.lasts(use);
  }

  mend(use: SegmentUse, mends: ReadonlyMap<number, Buffer>): boolean {
    return mendMounted(this.mounted, use, mends, (message) => this.notes.push(message));
  }

  close(): void {
    this.mounted.close();
    this.device.close();
  }

  catchUp(): void {
    const { kernel, follower } = this.mounted;
    kernel.sync();
    this.durableSequence = follower.newest().log.header.sequence;
    follower.catchUp();
  }
}

/** It is not mounted, or only for reading, or its kernel is out of reach. The sufile says which segments are in use. */
class OfflineSubject implements Subject {
  readonly geometry: Geometry;
  readonly mount?: DeviceMount;
  readonly notes: string[];
  readonly isUnclean: boolean;
  uses!: SegmentUses;
  private guard!: ReadGuard;
  private state!: VolumeState;

  /** `obstacle` says why the kernel cannot be asked. */
  constructor(
    readonly device: BlockDevice,
    private readonly image: string,
    private readonly options: SubjectOptions,
    private readonly obstacle?: LfsError,
  ) {
    // Rot is on the medium, and not in the host's cache.
    device.advise?.('drop', 0, device.size);
    this.load();
    ({ mount: this.mount, notes: this.notes } = this.guard);
    this.geometry = this.state.geometry;
    this.isUnclean = !this.state.clean;
  }

  read<T>(reader: (state: VolumeState) => T): T {
    for (;;) {
      try {
        const result = reader(this.state);
        if (!this.catchUp()) return result;
      } catch (error) {
        if (!(error instanceof LfsError) || !this.catchUp()) throw error;
      }
    }
  }

  isClosed(sequence: number): boolean {
    return sequence < this.state.head.log.header.sequence;
  }

  lasts(use: SegmentUse): boolean {
    this.catchUp();
    return this.uses.lasts(use);
  }

  mend(use: SegmentUse, mends: ReadonlyMap<number, Buffer>): boolean {
    checkMayWrite(this.device, this.state.superblock);
    const mount = this.device.mountAt?.(0);
    if (mount && !mount.isReadOnly) throw this.obstacle ?? this.disturbance('mounted for writing');
    // Nothing frees a segment of a volume that is mounted read-only. Otherwise the writer's lock sees to that.
    const { partition, offset } = this.options;
    const writer = mount
      ? undefined
      : withImage(this.image, { partition, offset, writable: true }, (device) => device);
    try {
      if (!this.lasts(use)) return false;
      if (mount)
        writePastKernel(
          mount.number,
          mends,
          (reader) => this.read(reader),
          (message) => this.notes.push(message),
        );
      for (const [address, block] of mends) writer?.write(block, address * block.length);
      writer?.flush();
      this.load();
      return true;
    } finally {
      writer?.close();
    }
  }

  close(): void {
    this.device.close();
  }

  /** Appending harms no reader, so it goes on only if a writer may have freed a segment. Returns whether it did. */
  catchUp(): boolean {
    // The host's cache has been in use, and would hide what Linux has written since.
    if (!this.mount && this.device.mountAt?.(0)) throw this.disturbance('mounted');
    const { geometry, guard } = this;
    const isOutdated = guard.haveSuperblocksChanged() || (guard.hasChanged() && this.isOvertaken());
    if (isOutdated) this.load();
    const now = this.state.geometry;
    if (now.crcSeed !== geometry.crcSeed || now.segments !== geometry.segments)
      throw this.disturbance(now.crcSeed === geometry.crcSeed ? 'resized' : 'overwritten');
    return isOutdated;
  }

  private isOvertaken(): boolean {
    return attempt(() => this.guard.verify()) instanceof LfsError;
  }

  private load(): void {
    this.guard = new ReadGuard(this.device, undefined, this.obstacle);
    const state = (this.state = this.guard.state().withSeals(this.options.seals));
    const { geometry, metadata, head } = state;
    const usageOf = (segment: number): SegmentUsage => {
      const { flags, ...rest } = metadata.sufile.usage(segment);
      const isActive = segment === geometry.segmentOf(head.log.start);
      return { ...rest, flags: isActive ? flags | SEGMENT_ACTIVE : flags & ~SEGMENT_ACTIVE };
    };
    const segmentUsages = (first: number): SegmentUsage[] => [usageOf(first)];
    this.uses = new SegmentUses({ segmentUsages }, new LogReader(new LenientDevice(this.device), geometry));
  }

  private disturbance(how: string): LfsError {
    return new LfsError('busy', `${this.device.name} was ${how} during the scrub`, 'Run the command again.');
  }
}

export function openSubject(image: string, options: SubjectOptions): Subject {
  const notes: string[] = [];
  const { partition, offset, seals } = options;
  const onWarning = (message: string): number => notes.push(message);
  return withImage(image, { partition, offset, onWarning }, (device) => {
    const mounted = MountedVolume.open(device, () => {});
    if (!(mounted instanceof MountedVolume)) {
      const subject = new OfflineSubject(device, image, options, mounted);
      subject.notes.push(...notes);
      return subject;
    }
    try {
      return new MountedSubject(device, mounted, notes, seals);
    } catch (error) {
      mounted.close();
      throw error;
    }
  });
}
