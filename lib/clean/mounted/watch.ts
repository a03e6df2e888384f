// `lfs clean --watch`: keeps some of a mounted volume free, for as long as it is mounted. Between two rounds of cleaning it has
// neither the volume nor its device open, and only asks the kernel how much is free.
import fs from 'node:fs';
import { setTimeout } from 'node:timers/promises';
import { type ErrorCode, LfsError, unlessThrowing } from '../../base/errors.js';
import { type MemoryBound, withinMemory } from '../../base/memory/bound.js';
import { cancelled, Pacer } from '../../base/pacer.js';
import { formatSize } from '../../base/units.js';
import { nilfsDevices } from '../../device/host/sysfs.js';
import { KernelVolume, notAdministrator } from '../../kernel/kernel-volume.js';
import { type MountStatus, mountStatus, wholeMounts } from '../../kernel/mount-status.js';
import { rankSuperblocks, readSuperblocks } from '../../log/superblocks.js';
import { SealDirectory } from '../../outside-seals/directory.js';
import { isFrozen, type MountedVolume, VolumeFrozen } from '../../volume/mounted/mounted-volume.js';
import { type CleanResult, MIN_GAIN } from '../clean.js';
import { DEFAULT_PROTECTION } from '../cleaner.js';
import { policyNamed } from '../policies.js';
import { CANNOT_DISCARD, type MountedCleanOptions, outOfRoom, refuseSealing } from './clean-mounted.js';
import { type Ending, MountedCleaner } from './cleaner.js';
import { DamageList } from './damage-list.js';
import { keptNow } from './kept.js';
import { reserveMemory, withMountedVolume } from './open.js';
import { RunningCensus } from './running-census.js';

/** Every block that is kept free makes the segments in use fuller, and so cleaning dearer. */
const DEFAULT_TARGET_SHARE = 0.05;
/** Linux refuses writes while one segment is still free, or a few if data is waiting to be written. */
const MIN_SEGMENTS = { always: 2, byDefault: 4 };
/** A round ends after this many passes, so that it is reported even if writers never let it reach the target. */
const MAX_PASSES = 16;
/** A round frees this much more than the target, so that the next write does not start another. */
const HEADROOM_SHARE = 1 / 4;
/** While half of the target is free, no segment is cleaned that would move more than 15 blocks for each one gained. */
const UNHURRIED_GAIN = 1 / 16;
/** The free space is asked for often while it changes, and less often while it does not. */
const POLL_MS = { least: 25, most: 400 };
/** The pause after a round that has fallen short doubles from one to the other. */
const BACKOFF_MS = { least: 500, most: 8000 };
/** No later round would fare better after one of these. */
const FATAL: readonly ErrorCode[] = ['denied', 'unsupported', 'no-memory', 'invalid-argument', 'cancelled'];
/** The warnings that the target cannot be reached count as one, whatever their figures. */
const SHORTFALL = 'shortfall';
const UNREACHABLE = 'unreachable';
const MAX_REPORTED_WARNINGS = 100;

export type Round = Pick<
  CleanResult,
  'segmentsFreed' | 'blocksMoved' | 'checkpointsDeleted' | 'freeBefore' | 'freeAfter'
>;

export interface WatchOptions extends Omit<
  MountedCleanOptions,
  'all' | 'dryRun' | 'partition' | 'offset' | 'onCutShort'
> {
  /** Hears of each round that has freed something. */
  onRound(round: Round): void;
  /** These two hear of each trouble once. */
  onWarning(message: string): void;
  onDamage(segment: number, reason: string): void;
}

/** It tells one mount of a device from the next, since Linux makes the volume's folder in sysfs anew for each. */
function mountingOf(number: string): number | undefined {
  const folder = nilfsDevices().get(number);
  return folder === undefined ? undefined : unlessThrowing(() => fs.statSync(folder).ino);
}

class Watch {
  readonly result: CleanResult;
  private readonly protect: number;
  private readonly mounting?: number;
  private census?: RunningCensus;
  /** Tells whether the census is still of this volume, at this size, with no remount since. */
  private identity?: string;
  /** It is learnt in the first round. */
  private segmentSize = 0;
  private readonly damage: DamageList;
  /** The warnings that are not to be repeated. */
  private readonly warned = new Set<string>();
  /** After a round that has fallen short: when to try again, and how things stood. */
  private setback?: { pause: number; due: number; free: number; fingerprint?: string };

  constructor(
    private readonly number: string,
    private readonly options: WatchOptions,
    private readonly bound: MemoryBound,
  ) {
    this.mounting = mountingOf(number);
    const free = this.status()?.free ?? 0;
    this.protect = options.protect ?? DEFAULT_PROTECTION;
    this.damage = new DamageList(options.onDamage);
    this.result = {
      segmentsFreed: 0,
      blocksMoved: 0,
      checkpointsDeleted: 0,
      passes: 0,
      freeBefore: free,
      freeAfter: free,
      heldBySnapshots: 0,
      heldByProtection: 0,
      discarded: 0,
      unsealedSegments: 0,
      damaged: [],
      warnings: [],
    };
  }

  /** Ends when the volume has been unmounted. */
  async run(): Promise<void> {
    const { result, options } = this;
    for (let pause = POLL_MS.least; ; await setTimeout(pause)) {
      if (options.signal?.aborted) throw cancelled();
      const status = this.status();
      if (!status) {
        const directory = this.mountPoint();
        if (directory === undefined) return;
        // Programs that have files open there go on filling it.
        this.warn(
          `${directory} cannot be reached, and is not cleaned meanwhile; something may be mounted over it`,
          UNREACHABLE,
        );
        pause = POLL_MS.most;
        continue;
      }
      this.warned.delete(UNREACHABLE);
      pause = status.free === result.freeAfter ? Math.min(POLL_MS.most, pause * 1.2) : POLL_MS.least;
      result.freeAfter = status.free;
      if (status.isReadOnly) continue;
      try {
        if (this.identity === undefined) await this.open(status, async () => {});
        if (status.free >= this.targetOf(status)) this.setback = undefined;
        else if (this.isDue(status)) await this.open(status, (volume) => this.round(volume, status));
      } catch (error) {
        this.survive(error, status);
      }
    }
  }

  /** Undefined once the volume has been unmounted, even if its device, such as a loop, has another mounted already. */
  private mountPoint(): string | undefined {
    const [mount] = wholeMounts(this.number);
    return mountingOf(this.number) === this.mounting ? mount?.directory : undefined;
  }

  /** Undefined if it has no `mountPoint`, or that cannot be reached. */
  private status(): MountStatus | undefined {
    const status = mountStatus(this.number);
    return mountingOf(this.number) === this.mounting ? status : undefined;
  }

  private targetOf({ size }: MountStatus): number {
    const usual = Math.max(DEFAULT_TARGET_SHARE * size, MIN_SEGMENTS.byDefault * this.segmentSize);
    return Math.max(this.options.target?.(size) ?? Math.ceil(usual), MIN_SEGMENTS.always * this.segmentSize);
  }

  /** Whether another round could do better than the last. It asks only the kernel, which has the answers in memory. */
  private isDue({ free, directory }: MountStatus): boolean {
    const { setback } = this;
    if (!setback || free < setback.free / 2 || this.damage.isRetryDue) return true;
    if (performance.now() < setback.due) return false;
    setback.due = performance.now() + setback.pause;
    const kernel = KernelVolume.open(this.number, directory);
    try {
      return this.fingerprint(kernel) !== setback.fingerprint;
    } finally {
      kernel.close();
    }
  }

  /** It changes with every checkpoint that is written, deleted, or no longer kept. */
  private fingerprint(kernel: KernelVolume): string {
    const { next, checkpoints, snapshots, expendable } = keptNow(kernel, this.protect);
    // A pin can be released once its reader has gone.
    const unread = snapshots.filter((cno) => !kernel.isInUse(cno)).length;
    return [next, checkpoints.length, expendable.length, unread].join();
  }

  private open({ directory }: MountStatus, work: (volume: MountedVolume) => Promise<void>): Promise<void> {
    return withMountedVolume(directory, { warn: (message) => this.warn(message) }, async (volume) => {
      // Another volume may have taken its place since it was last asked about. Now that it is open, none can.
      if (volume.kernel.number !== this.number || !this.status()) return;
      const { geometry, device } = volume.follower;
      const { mounted, mountCount } = rankSuperblocks(readSuperblocks(device))[0]?.fields ?? {};
      const identity = [geometry.crcSeed, geometry.segments, mounted, mountCount].join();
      if (identity !== this.identity) {
        reserveMemory(this.bound, geometry);
        this.identity = identity;
        this.segmentSize = geometry.segmentSize;
        this.census = undefined;
        // The first round may be weeks away, and by then nobody looks for a mistake in the flags.
        const { seals } = this.options;
        const absence = seals === undefined ? undefined : new SealDirectory(seals, geometry).absence;
        if (absence) this.warn(absence);
      }
      await work(volume);
    });
  }

  private async round(volume: MountedVolume, status: MountStatus): Promise<void> {
    const { options, protect, damage } = this;
    if (damage.isRetryDue) {
      // What looks like lasting damage may come from a block of the DAT that was damaged when the census read it.
      if (damage.isLasting) this.census = undefined;
      damage.retry();
    }
    const { geometry, device } = volume.follower;
    const settings = {
      policy: policyNamed(options.policy ?? 'cost-benefit'),
      protect,
      damaged: damage.skipped,
      seals: options.seals,
      dryRun: false,
      isRound: true,
      mayGoOn: (): boolean =>
        cleaner.totals.passes < MAX_PASSES && this.status()?.isReadOnly === false && !isFrozen(device),
      warn: (message: string) => this.warn(message),
    };
    this.census ??= new RunningCensus(geometry);
    const cleaner: MountedCleaner = new MountedCleaner(volume, this.census, settings, new Pacer(options));
    const target = this.targetOf(status);
    const urgent = Math.max(target / 2, MIN_SEGMENTS.always * geometry.segmentSize);
    const fingerprint = this.fingerprint(volume.kernel);
    const endings: Ending[] = [];
    await cleaner.start();
    try {
      endings.push(await cleaner.reclaim({ minGain: UNHURRIED_GAIN, free: target * (1 + HEADROOM_SHARE) }));
      endings.push(await cleaner.reclaim({ minGain: MIN_GAIN.eager, free: urgent }));
    } finally {
      this.report(cleaner, status, geometry.blockSize);
    }
    if (options.discard && cleaner.totals.segmentsFreed > 0) this.discard(cleaner);

    const free = cleaner.freeBytes;
    if (free >= target) this.warned.delete(SHORTFALL);
    // Other writers may have taken the gain already, and then the next round must not wait.
    if (free >= target || cleaner.totals.segmentsFreed > 0) return void (this.setback = undefined);
    if (cleaner.isOutOfRoom && free === 0) throw outOfRoom(status.directory);
    if (endings.includes('put-off')) return this.backOff(free, { most: BACKOFF_MS.least });
    this.backOff(free, { fingerprint });
    const { heldBySnapshots, heldByProtection } = this.result;
    this.warn(
      `only ${formatSize(free)} of the ${formatSize(target)} asked for is free, and no segment is worth cleaning; ` +
        `snapshots hold ${formatSize(heldBySnapshots)}, and protected checkpoints ${formatSize(heldByProtection)}`,
      SHORTFALL,
    );
  }

  private report(
    { totals, census, freeBytes }: MountedCleaner,
    status: MountStatus,
    blockSize: number,
  ): void {
    const { result, options, damage } = this;
    for (const name of ['passes', 'segmentsFreed', 'blocksMoved', 'checkpointsDeleted'] as const)
      result[name] += totals[name];
    const held = census.held();
    result.heldBySnapshots = held.heldBySnapshots * blockSize;
    result.heldByProtection = held.heldByProtection * blockSize;
    result.freeAfter = freeBytes;
    if (totals.segmentsFreed > 0)
      options.onRound({ ...totals, freeBefore: status.free, freeAfter: freeBytes });
    damage.report(census);
    result.damaged = damage.left;
  }

  private discard({ calls }: MountedCleaner): void {
    const bytes = calls.trim();
    if (bytes === undefined) this.warn(CANNOT_DISCARD);
    this.result.discarded += bytes ?? 0;
  }

  private backOff(
    free: number,
    { fingerprint, most = BACKOFF_MS.most }: { fingerprint?: string; most?: number },
  ): void {
    const pause = Math.min(most, this.setback ? 2 * this.setback.pause : BACKOFF_MS.least);
    this.setback = { pause, due: performance.now() + pause, free, fingerprint };
  }

  /** A cleaner that ends lets the volume fill up, so it goes on after any failure that may pass. */
  private survive(error: unknown, status: MountStatus): void {
    if (!(error instanceof LfsError) || error.code === 'cancelled') throw error;
    // An unmount, a remount or a resize in the middle of a round fails it in many ways.
    const now = this.status();
    if (!now || now.isReadOnly || now.size !== status.size) return;
    if (FATAL.includes(error.code)) throw error;
    if (error instanceof VolumeFrozen) return this.backOff(status.free, { most: BACKOFF_MS.least });
    this.warn(`${error.message}. ${error.hint ?? ''}`.trim());
    this.backOff(status.free, {});
  }

  private warn(message: string, topic = message): void {
    if (this.warned.has(topic)) return;
    this.warned.add(topic);
    this.options.onWarning(message);
    // A watch may run for years, so its report has only the latest.
    this.result.warnings = [...this.result.warnings.slice(1 - MAX_REPORTED_WARNINGS), message];
  }
}

/**
 * `number` is that of the mounted device, as `8:1`. It ends when the volume is unmounted or `signal` is aborted, and gives the
 * totals of all its rounds.
 */
export function watchMounted(number: string, name: string, options: WatchOptions): Promise<CleanResult> {
  return withinMemory(options, async (bound) => {
    if (options.seal) throw refuseSealing(name);
    const kernel = KernelVolume.open(number, name);
    const { obstacle, directory } = kernel;
    kernel.close();
    if (process.geteuid?.() !== 0) throw notAdministrator(directory, 'cleaning');
    if (obstacle?.code === 'unsupported') throw obstacle;
    const watch = new Watch(number, options, bound);
    try {
      await watch.run();
    } catch (error) {
      // A task that is stopped for a reason, such as a lack of memory, has failed.
      const isStopped = error instanceof LfsError && error.code === 'cancelled';
      if (!isStopped || options.signal?.reason instanceof LfsError) throw error;
    }
    return watch.result;
  });
}
