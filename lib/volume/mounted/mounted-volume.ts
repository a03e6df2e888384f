// A volume that Linux has mounted for writing. It is read from the device, beside the kernel's writes and its cleaner.
import { sleep } from '../../base/clock.js';
import { attempt, LfsError, orUndefined } from '../../base/errors.js';
import { ScratchFailure } from '../../base/memory/scratch-file.js';
import { Pacer, type TaskOptions } from '../../base/pacer.js';
import type { BlockDevice } from '../../device/block-device.js';
import { STATE_CLEAN } from '../../format/superblock.js';
import { CleanerLock } from '../../kernel/cleaner-lock.js';
import { Guardian } from '../../kernel/guardian.js';
import { JournalFile } from '../../kernel/journal-file.js';
import { KernelVolume } from '../../kernel/kernel-volume.js';
import { Pins } from '../../kernel/pins.js';
import { rankSuperblocks, readSuperblocks } from '../../log/superblocks.js';
import { type Labels, readLabels } from '../snapshot-names.js';
import { VolumeState } from '../state.js';
import { Copier, type SegmentChoice } from './copier.js';
import { Follower, outrun } from './follower.js';
import { Checkpoints, FollowingMetadata } from './following-metadata.js';
import { Spool } from './spool.js';
import type { Moment } from './state-device.js';
import type { StillImage } from './still-image.js';

/** The longest that the cleaner is held off while a still image catches up, and the rest that it gets after that long. */
const MAX_HOLD_MS = 5000;
const REST_MS = 3000;
const MAX_COPY_ATTEMPTS = 24;
const MAX_SURVEYS = 3;

export interface StillOptions extends TaskOptions {
  /** All that the task may take, in bytes. */
  memory?: number;
  whole?: SegmentChoice;
}

/** One checkpoint and those before it, whose files can be read however long that takes. */
export interface FollowedState {
  state: VolumeState;
  checkpoints: Checkpoints;
  labels: Labels;
}

export class VolumeFrozen extends LfsError {
  constructor(name: string) {
    super('busy', `${name} is frozen`, 'lfs needs no freeze. `fsfreeze --unfreeze` ends it.');
  }
}

/** Of a volume that is mounted for writing. Linux marks it clean for as long as it is frozen. */
export function isFrozen(device: BlockDevice): boolean {
  const [newest] = rankSuperblocks(readSuperblocks(device));
  return newest !== undefined && (newest.fields.state & STATE_CLEAN) !== 0;
}

export class MountedVolume {
  readonly follower: Follower;
  readonly lock: CleanerLock;
  readonly journal: JournalFile;
  readonly pins: Pins;
  private readonly guardian: Guardian;
  private spool?: Spool;
  /** The checkpoint of the newest still image. */
  private stillCno?: number;
  /** Without these rights, reading is as safe, but fails if the cleaner is quick to delete the checkpoint. */
  private may: { lock: boolean; pin: boolean };

  private constructor(
    device: BlockDevice,
    readonly kernel: KernelVolume,
    private readonly warn: (message: string) => void,
  ) {
    this.follower = new Follower(device, kernel, warn);
    const { crcSeed } = this.follower.geometry;
    this.guardian = new Guardian(kernel.number, crcSeed);
    this.lock = new CleanerLock(kernel.number, this.guardian);
    this.journal = new JournalFile(kernel, crcSeed);
    this.pins = new Pins(kernel, this.lock, this.journal);
    this.may = { lock: process.geteuid?.() === 0, pin: !kernel.obstacle };
  }

  /** Undefined unless Linux has the volume mounted for writing. An error says why the kernel cannot be reached. */
  static open(device: BlockDevice, warn: (message: string) => void): MountedVolume | LfsError | undefined {
    const mount = device.mountAt?.(0);
    if (!mount || mount.isReadOnly) return undefined;
    // A pin would wait until it is thawed.
    if (isFrozen(device)) return new VolumeFrozen(device.name);
    const kernel = attempt(() => KernelVolume.open(mount.number, device.name));
    if (kernel instanceof LfsError) return kernel;
    try {
      const volume = new MountedVolume(device, kernel, warn);
      volume.pinning(() => volume.pins.releaseUnused());
      return volume;
    } catch (error) {
      kernel.close();
      throw error;
    }
  }

  /** A checkpoint that has all that has been written so far. A reader of no file needs no pin. */
  openNewest({ isPinned }: { isPinned: boolean }): FollowedState {
    const { follower } = this;
    const pinned = this.syncNewest({ isPinned });
    follower.catchUp();
    return follower.follow((first) => {
      const newest = this.pins.has(pinned.cno) ? pinned.cno : first.head.cno;
      const checkpoints = new Checkpoints(follower, newest, first.metadata.cpfile);
      const metadata = new FollowingMetadata(checkpoints, first.metadata);
      // It stays cached, for the figures of the volume.
      orUndefined(() => metadata.sufile.header());
      return { state: first.through(metadata), checkpoints, labels: readLabels(first.metadata) };
    });
  }

  /** Keeps the cleaner from a checkpoint until the volume is closed, if this process may. */
  keep(cno: number): void {
    if (!this.pins.has(cno)) this.pinning(() => this.pins.pin(cno));
  }

  /** The volume as an unmount would leave it now. It takes the place of the still image before it. */
  async still(options: StillOptions = {}): Promise<StillImage> {
    const [steps, pacer] = [this.capture(options), new Pacer(options)];
    try {
      for (let step = steps.next(); ; step = steps.next()) {
        if (step.done) return step.value;
        if (pacer.due) await pacer.pause();
      }
    } finally {
      steps.return(undefined as never);
    }
  }

  /** Like `still`, for a caller that cannot wait. */
  stillAtOnce(): StillImage {
    for (const steps = this.capture({}); ;) {
      const step = steps.next();
      if (step.done) return step.value;
    }
  }

  /** Ends the pin of the still image, for a reader that wants no more of its files. */
  unpinStill(): void {
    const cnos = this.stillCno === undefined ? [] : [this.stillCno];
    this.stillCno = undefined;
    if (cnos.length > 0) this.pinning(() => this.pins.unpin(cnos));
  }

  /**
   * Runs a reader of the whole volume on a still image. The cleaner may free a snapshot that `chcp` releases meanwhile, or a
   * checkpoint that could not be pinned. What the reader then takes for damage is none, so it runs again.
   */
  async survey<T>(
    options: StillOptions,
    work: (image: StillImage) => Promise<T>,
    showsDamage: (result: T) => boolean,
  ): Promise<T> {
    for (let count = 0; count < MAX_SURVEYS; count++) {
      const image = await this.still(options);
      const snapshots = orUndefined(() => [...VolumeState.load(image).metadata.cpfile.snapshots()]) ?? [];
      for (const { cno } of snapshots) this.pins.mark(cno);
      const hasLostCheckpoint = (): boolean =>
        image.hasGaps && [...snapshots, image.moment].some(({ cno }) => !this.kernel.checkpoint(cno));
      try {
        const result = await work(image);
        if (!showsDamage(result) || !hasLostCheckpoint()) return result;
      } catch (error) {
        if (!(error instanceof LfsError) || error.code === 'cancelled' || !hasLostCheckpoint()) throw error;
      }
    }
    throw outrun(this.follower.device);
  }

  close(): void {
    const failure = this.may.lock ? attempt(() => this.pins.unpin()) : undefined;
    this.spool?.close();
    this.kernel.close();
    this.guardian.dismiss({ isTidy: !failure });
  }

  private syncNewest({ isPinned }: { isPinned: boolean }): Moment {
    const { kernel, follower, pins } = this;
    // This one may take long, and leaves little for the one under the lock.
    kernel.sync();
    const pinned = isPinned ? this.pinning(() => pins.pinNewest(() => follower.newest())) : undefined;
    return pinned ?? follower.newest();
  }

  /** A reader goes on without pins if the volume is full, or the lock is stuck. */
  private pinning<T>(work: () => T): T | undefined {
    const result = this.may.pin ? attempt(work) : undefined;
    if (!(result instanceof LfsError)) return result;
    if (result.code === 'corrupt') throw result;
    this.may = { lock: result.code !== 'busy', pin: false };
    this.warn(
      `the checkpoint that is read cannot be kept from the cleaner: ${result.message}. ${result.hint}`,
    );
    return undefined;
  }

  /** Attempts that leave the cleaner alone do the bulk. Each is followed by a short one under its lock, to catch up. */
  private *capture({ memory, whole }: StillOptions): Generator<void, StillImage> {
    const spool = (this.spool ??= new Spool(memory));
    for (let count = 0; count < MAX_COPY_ATTEMPTS; count++) {
      this.unpinStill();
      this.kernel.sync();
      const isLocked = count % 2 === 1 && this.may.lock && !attempt(() => this.lock.acquire());
      const deadline = isLocked ? performance.now() + MAX_HOLD_MS : Infinity;
      let isLate = false;
      try {
        const moment = this.syncNewest({ isPinned: true });
        this.stillCno = moment.cno;
        const copier = new Copier(this.follower, moment, spool);
        for (const step of copier.copy(whole)) {
          isLate = performance.now() > deadline;
          if (isLate) break;
          yield step;
        }
        if (copier.isComplete && !isLate) return copier.image;
      } catch (error) {
        if (!(error instanceof ScratchFailure)) throw error;
        throw new LfsError(
          'no-space',
          error.message,
          'Set TMPDIR to a directory with more room, on another disk.',
        );
      } finally {
        if (isLocked) this.lock.release();
      }
      if (isLate) sleep(REST_MS);
    }
    throw outrun(this.follower.device);
  }
}
