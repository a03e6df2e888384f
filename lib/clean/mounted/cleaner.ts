// Runs passes on a mounted volume through the kernel, and adds up what they did.
import { setTimeout } from 'node:timers/promises';
import { orUndefined } from '../../base/errors.js';
import type { Pacer } from '../../base/pacer.js';
import type { Geometry } from '../../format/geometry.js';
import { CleanerCalls } from '../../kernel/cleaner-calls.js';
import { rankSuperblocks, readSuperblocks } from '../../log/superblocks.js';
import { SealDirectory } from '../../outside-seals/directory.js';
import { outrun } from '../../volume/mounted/follower.js';
import type { MountedVolume } from '../../volume/mounted/mounted-volume.js';
import { type Moment, Overtaken } from '../../volume/mounted/state-device.js';
import { VolumeState } from '../../volume/state.js';
import type { Assessment } from '../census.js';
import { blocksToGain, type Goal } from '../clean.js';
import { POLICIES, type Policy, rank } from '../policies.js';
import { keptNow } from './kept.js';
import type { OrderBuilder } from './order.js';
import { MountedPass } from './pass.js';
import type { RunningCensus } from './running-census.js';

/** How often a census may be overtaken by another cleaner before it is given up. */
const MAX_CENSUS_TRIES = 100;
/** The census is brought up to date before a pass, unless that would take more than this share of the time. */
const CENSUS_TIME_SHARE = 1 / 5;
/** A pass takes more victims than were asked for while its metadata costs more than this share of its gain. */
const MAX_METADATA_SHARE = 1 / 8;
/** A pass is full once this many segments have not fitted into it. */
const MAX_MISFITS = 3;
/** Cleaning is given up after this many passes in a row from which the kernel was given nothing. */
const MAX_EMPTY_PASSES = 8;
/** The kernel updates a superblock every ten seconds, and may take the same one twice. */
const SUPERBLOCK_PATIENCE_MS = 35_000;
const SUPERBLOCK_POLL_MS = 500;

export interface MountedSettings {
  policy: Policy;
  protect: number;
  dryRun: boolean;
  /** A directory of outside seals. */
  seals?: string;
  /**
   * A run that is one of many rounds does not wait for segments that the kernel protects, since the next round can take them.
   * It may also take segments that were written while it ran, since `mayGoOn` ends it.
   */
  isRound: boolean;
  /** The segments that hold damage, and why. They are left alone, and those that are found are added. */
  damaged: Map<number, string>;
  /** It is asked before each pass. */
  mayGoOn?: () => boolean;
  warn: (message: string) => void;
}

/** Once it is `exhausted`, nothing can be gained until the volume changes. What was `put-off` may work a moment later. */
export type Ending = 'reached' | 'exhausted' | 'put-off';

export class MountedCleaner {
  readonly totals = { passes: 0, segmentsFreed: 0, blocksMoved: 0, checkpointsDeleted: 0 };
  /** Whether the last pass was empty for lack of room. */
  isOutOfRoom = false;
  readonly calls: CleanerCalls;
  private readonly geometry: Geometry;
  /** Whether the last pass had to leave out a segment that the kernel protects. */
  private isHeldUp = false;
  /** Whether the last pass had to leave out a segment that was not as the census has it. */
  private hasMetStale = false;
  private moment!: Moment;
  /** The state of `moment`, until a pass has changed the volume. */
  private counted?: VolumeState;
  /** When the census is next due. */
  private censusDue = 0;
  /** Segments from this sequence number on were written during this run. They are left for the next, so that each run ends. */
  private horizon = Infinity;
  /** What the passes of a dry run would have done. */
  private readonly foreseen = { gain: 0, deleted: new Set<number>() };

  constructor(
    private readonly volume: MountedVolume,
    readonly census: RunningCensus,
    private readonly settings: MountedSettings,
    private readonly pacer: Pacer,
  ) {
    this.calls = new CleanerCalls(volume.kernel);
    this.geometry = volume.follower.geometry;
  }

  get cleanSegments(): number {
    return this.calls.segmentCounts().clean + Math.floor(this.foreseen.gain / this.geometry.blocksPerSegment);
  }

  get freeBytes(): number {
    return Math.max(0, this.cleanSegments - this.geometry.reservedSegments) * this.geometry.segmentSize;
  }

  /** It must come first. */
  async start(): Promise<void> {
    const absence = this.listSeals()?.absence;
    if (absence) this.settings.warn(absence);
    this.volume.kernel.sync();
    await this.count();
    if (!this.settings.isRound) this.horizon = this.moment.log.header.sequence;
  }

  /** Cleans until the goal is reached, or no pass would gain anything. */
  async reclaim({ minGain, free }: Goal): Promise<Ending> {
    const { geometry, settings, pacer } = this;
    const leastGain = Math.max(1, minGain * geometry.blocksPerSegment);
    const patience = performance.now() + SUPERBLOCK_PATIENCE_MS;
    for (let { policy } = settings, emptyPasses = 0, isFresh = true; emptyPasses < MAX_EMPTY_PASSES;) {
      await pacer.pause();
      const needed = blocksToGain(free, this.cleanSegments, geometry);
      if (needed <= 0) return 'reached';
      if (settings.mayGoOn?.() === false) return 'put-off';
      if (!isFresh && performance.now() > this.censusDue) isFresh = await this.recount();
      const pass = await this.gather(policy, leastGain, needed);
      if (pass.forecast.cost.gain > 0) {
        const damagedBefore = settings.damaged.size;
        const hasProgressed = (await this.run(pass)) || settings.damaged.size > damagedBefore;
        emptyPasses = hasProgressed ? 0 : emptyPasses + 1;
        isFresh = hasProgressed ? settings.dryRun : await this.recount();
      } else if (!isFresh) {
        isFresh = await this.recount();
      } else if (policy !== POLICIES.greedy) {
        // Rewriting the DAT costs a pass all that it gains, so only emptier victims can make one pay.
        policy = POLICIES.greedy;
      } else if (this.isHeldUp && !settings.isRound && performance.now() < patience) {
        await setTimeout(SUPERBLOCK_POLL_MS);
        policy = settings.policy;
      } else {
        // A watch tries again anyway once the volume has changed.
        return this.isHeldUp || (this.hasMetStale && !settings.isRound) ? 'put-off' : 'exhausted';
      }
    }
    return 'put-off';
  }

  /** Afresh each time, since a scrub may be adding to them. */
  private listSeals(): SealDirectory | undefined {
    const { seals } = this.settings;
    return seals === undefined ? undefined : new SealDirectory(seals, this.geometry);
  }

  private async recount(): Promise<true> {
    if (!this.settings.dryRun) await this.count();
    return true;
  }

  private async count(): Promise<void> {
    const { volume, census, settings, pacer } = this;
    const { follower, kernel, pins } = volume;
    // A pin that a kill or a power cut has left would keep its blocks. On a full volume, it may take a pass to release one.
    if (!settings.dryRun) orUndefined(() => pins.releaseUnused());
    const [began, isFirst] = [performance.now(), census.cno === 0];
    pacer.begin('counting');
    for (let tries = 0; tries < MAX_CENSUS_TRIES; tries++) {
      try {
        const moment = follower.newest();
        const state = VolumeState.load(follower.deviceAt(moment), {
          onWarning: settings.warn,
          seals: settings.seals,
          sealedDevice: follower.device,
        });
        state.checkWritable();
        await census.update(state, keptNow(kernel, settings.protect), pacer);
        this.moment = moment;
        this.counted = state;
        const now = performance.now();
        this.censusDue = isFirst ? now : now + (now - began) / CENSUS_TIME_SHARE;
        return pacer.begin('moving');
      } catch (error) {
        if (!(error instanceof Overtaken)) throw error;
      }
    }
    throw outrun(follower.device);
  }

  /** Offers the best segments to a new pass, until that is full or gains `needed` blocks. */
  private async gather(policy: Policy, leastGain: number, needed: number): Promise<MountedPass> {
    const { volume, calls, census, moment, settings, pacer } = this;
    const { protect, dryRun, damaged, warn, mayGoOn } = settings;
    const onDamage = (segment: number, reason: string): void => void damaged.set(segment, reason);
    const context = {
      volume,
      calls,
      census,
      moment,
      counted: this.counted,
      seals: this.listSeals(),
      protect,
      dryRun,
      onDamage,
      warn,
      mayGoOn,
    };
    const pass = new MountedPass(context, this.cleanSegments);
    const worthwhile = census
      .candidates(Date.now() / 1000)
      .filter(({ segment, gain }) => gain >= leastGain && !damaged.has(segment));
    let misfits = 0;
    this.hasMetStale = false;
    for (const { segment, sequence } of this.unprotected(rank(worthwhile, policy))) {
      const offer = pass.offer(segment, sequence, leastGain);
      if (offer === 'too-large') misfits++;
      if (offer === 'stale') this.hasMetStale = true;
      const { gain, metadata } = pass.forecast.cost;
      if (misfits === MAX_MISFITS || (gain >= needed && metadata <= gain * MAX_METADATA_SHARE)) break;
      if (pacer.due) await pacer.pause();
    }
    this.isOutOfRoom = misfits > 0 && pass.forecast.victims.length === 0;
    return pass;
  }

  /** Those of `ranked` that no mount after a crash would need, with their sequence numbers. */
  private *unprotected(ranked: readonly Assessment[]): Generator<{ segment: number; sequence?: number }> {
    const { volume, calls, census, settings } = this;
    let { protectedSequence } = settings.dryRun ? { protectedSequence: Infinity } : calls.segmentCounts();
    let hasAsked = false;
    this.isHeldUp = false;
    for (const { segment } of ranked) {
      const sequence = volume.follower.uses.sequenceOf(segment);
      const isScrapped = census.tallyOf(segment)!.usage.blocks === 0;
      if (isScrapped !== (sequence === undefined) || (sequence ?? -1) >= this.horizon) continue;
      if ((sequence ?? -1) >= protectedSequence && !hasAsked) {
        hasAsked = true;
        protectedSequence = this.advanceSuperblocks();
      }
      if ((sequence ?? -1) < protectedSequence) yield { segment, sequence };
      else this.isHeldUp = true;
    }
  }

  /** The kernel protects all that was written since the older superblock. Returns the sequence number from which it still does. */
  private advanceSuperblocks(): number {
    const { volume, calls } = this;
    volume.kernel.sync();
    volume.lock.holding(() => calls.updateSuperblock());
    calls.syncFileSystem();
    // After a crash both superblocks lag behind the log, and the kernel moves neither until it has written a checkpoint.
    const [newest] = rankSuperblocks(readSuperblocks(volume.follower.device));
    if (newest && newest.fields.lastSequence < this.moment.log.header.sequence && this.cleanSegments > 0) {
      calls.touchSufile();
      calls.syncFileSystem();
    }
    return calls.segmentCounts().protectedSequence;
  }

  /** Returns whether any segment was freed. */
  private async run(pass: MountedPass): Promise<boolean> {
    const { settings, pacer } = this;
    if (!settings.dryRun) this.counted = undefined;
    await pacer.settle();
    const order = await (settings.dryRun ? pass.rehearse(pacer) : pass.commit(pacer));
    if (order.victims.length > 0) this.add(order);
    return order.victims.length > 0;
  }

  private add(order: OrderBuilder): void {
    const { totals, foreseen, census, pacer } = this;
    for (const { segment } of order.victims) census.forget(segment);
    totals.passes++;
    totals.segmentsFreed += order.victims.length;
    totals.blocksMoved += order.blocksMoved;
    pacer.bytes += order.blocksMoved * this.geometry.blockSize;
    if (this.settings.dryRun) {
      foreseen.gain += order.cost.gain;
      for (const cno of order.deleted) foreseen.deleted.add(cno);
      totals.checkpointsDeleted = foreseen.deleted.size;
    } else {
      totals.checkpointsDeleted += order.deleted.size;
    }
  }
}
