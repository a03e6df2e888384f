// Reads a mounted volume from a recent super root, and goes on to the newest whenever the cleaner has overtaken that.
import { Cache } from '../../base/cache.js';
import { sleep } from '../../base/clock.js';
import { corrupt, LfsError } from '../../base/errors.js';
import type { BlockDevice } from '../../device/block-device.js';
import { Geometry } from '../../format/geometry.js';
import { reviseSuperblock, STATE_CLEAN } from '../../format/superblock.js';
import type { KernelVolume } from '../../kernel/kernel-volume.js';
import { cursorAt } from '../../log/commit-record.js';
import { followLog } from '../../log/follow.js';
import { hasSuperRoot, LogReader } from '../../log/log-reader.js';
import { rankSuperblocks, readSuperblocks, type SuperblockCopy } from '../../log/superblocks.js';
import { notAVolume } from '../locate.js';
import { VolumeState } from '../state.js';
import { SegmentUses } from './segment-uses.js';
import { type Moment, Overtaken, StateDevice } from './state-device.js';

/** How often one read may be overtaken before it is given up. */
const MAX_TRIES = 100;
const REMEMBERED_LOGS = 1 << 18;
const SUPERBLOCK_WRITE_MS = 20;

/** A copy that Linux is writing just then may look damaged. */
function steadySuperblocks(device: BlockDevice): [best: SuperblockCopy, ...others: SuperblockCopy[]] {
  let copies = readSuperblocks(device);
  if (copies.some(({ fault }) => fault)) {
    sleep(SUPERBLOCK_WRITE_MS);
    copies = readSuperblocks(device);
  }
  const [best, ...others] = rankSuperblocks(copies);
  if (!best) throw notAVolume(device);
  return [best, ...others];
}

export class Follower {
  readonly geometry: Geometry;
  readonly uses: SegmentUses;
  private readonly reader: LogReader;
  private readonly intactLogs = new Cache<number, number>(REMEMBERED_LOGS);
  private current?: VolumeState;
  private isFollowing = false;

  constructor(
    readonly device: BlockDevice,
    private readonly kernel: KernelVolume,
    private readonly onWarning: (message: string) => void,
  ) {
    this.geometry = new Geometry(steadySuperblocks(device)[0].fields);
    this.reader = new LogReader(device, this.geometry);
    this.uses = new SegmentUses(kernel, this.reader);
  }

  /** The newest super root that Linux has written. */
  newest(): Moment {
    const { device, reader, geometry } = this;
    const copies = steadySuperblocks(device);
    const { fields } = copies[0];
    if (fields.segments !== geometry.segments)
      throw new LfsError(
        'busy',
        `${device.name} was resized while it was being read`,
        'Run the command again.',
      );
    const told = this.kernel.lastLog();
    const log = told === undefined ? followLog(reader, fields, true).log : reader.logAt(told);
    if (!log || !hasSuperRoot(log)) throw corrupt(`the last log, at block ${told}, is missing`);
    // The logs of the first kernels do not say which checkpoint they are of.
    const cno = log.header.cno || fields.lastCno;
    const unmounted = { ...cursorAt(log, cno), state: fields.state | STATE_CLEAN };
    const superblocks = copies.map(({ offset, raw }) => [offset, reviseSuperblock(raw, unmounted)] as const);
    return { log, cno, superblocks: new Map(superblocks) };
  }

  deviceAt(moment: Moment): StateDevice {
    return new StateDevice(this.device, this.geometry, moment, this.uses);
  }

  /** Makes the next read start from the newest state. */
  catchUp(): void {
    this.current = undefined;
  }

  /** Runs `read` on one state after another, until it gets through. It must be short, and have no other effects. */
  follow<T>(read: (state: VolumeState) => T): T {
    let failure: Overtaken | undefined;
    for (let tries = 0; tries < MAX_TRIES; tries++) {
      const result = this.tryOnce(read);
      if (!(result instanceof Overtaken)) return result;
      failure = tries === 0 || failure?.segment === result.segment ? result : undefined;
    }
    // No cleaner frees the same segment each time, so the newest state itself leads there.
    if (failure)
      throw corrupt(`segment ${failure.segment} holds blocks that are in use, but Linux counts it as free`);
    throw outrun(this.device);
  }

  /** Within another read, `Overtaken` is left to that one. */
  tryOnce<T>(read: (state: VolumeState) => T): T | Overtaken {
    if (this.isFollowing) return read(this.current!);
    this.isFollowing = true;
    try {
      const { onWarning, intactLogs } = this;
      return read(
        (this.current ??= VolumeState.load(this.deviceAt(this.newest()), { onWarning, intactLogs })),
      );
    } catch (error) {
      if (!(error instanceof Overtaken)) throw error;
      this.catchUp();
      return error;
    } finally {
      this.isFollowing = false;
    }
  }
}

export function outrun({ name }: BlockDevice): LfsError {
  return new LfsError(
    'busy',
    `Linux's cleaner moves the blocks of ${name} faster than they can be read`,
    'Run the command as root, so that it can take turns with the cleaner. If you did, stop `lfs clean`, or pause nilfs_cleanerd with `nilfs-clean --suspend`, and resume it afterwards.',
  );
}
