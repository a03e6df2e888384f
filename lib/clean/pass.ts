// One pass of the cleaner: one commit that empties some segments.
import { attempt, LfsError, orUndefined } from '../base/errors.js';
import type { FileType } from '../base/file-mode.js';
import type { Pacer } from '../base/pacer.js';
import { MIB } from '../base/units.js';
import { flushingEarly } from '../device/block-device.js';
import { FIRST_USER_INO, ROOT_INO } from '../format/inode.js';
import { DIRECT_BLOCKS } from '../format/map-node.js';
import { SEGMENT_ERROR } from '../format/records.js';
import { ChecksumQueue } from '../log/checksum-queue.js';
import type { DatRun } from '../metadata/dat.js';
import type { Ifile } from '../metadata/ifile.js';
import { CheckpointWriter, type WriterOptions } from '../volume/write/checkpoint-writer.js';
import type { VolumeState } from '../volume/state.js';
import type { Policy } from './policies.js';
import { classify, type Liveness, type Survivor, type Victim } from './victim.js';
import { Arena } from '../base/memory/arena.js';
import type { SlabPool } from '../base/memory/slab-pool.js';

/** Survivors are sorted this much at a time, so that the host still has them cached from their verification. */
const BATCH_BYTES = 64 * MIB;
/** Batches double from this, so that the disk has work while most victims are still to be verified. */
const FIRST_BATCH_BYTES = 8 * MIB;
/** Each freed entry may change a block of the DAT, which is held until the batch ends. */
const BATCH_ENTRIES = 1 << 16;
/** Scattered runs are limited too, since each is an object in memory and has a block of the DAT nearly to itself. */
const BATCH_RUNS = 1 << 13;

export interface PassOptions
  extends Pick<WriterOptions, 'timeNs' | 'dryRun' | 'detached' | 'omitsSeals'>, Liveness {
  policy: Policy;
  /** The memory in which the pass keeps the runs of its victims. */
  pool?: SlabPool;
  /** Segments from this one on take no new logs. */
  limit?: number;
  /** A checkpoint that an earlier pass made, and that nobody needs. */
  superseded?: number;
}

export interface PassResult {
  freed: number[];
  moved: number;
  deleted: number;
  /** Victims that were left as they are, and why. */
  refused: { segment: number; reason: string }[];
}

export class CleaningPass {
  private readonly writer: CheckpointWriter;
  private readonly result: PassResult = { freed: [], moved: 0, deleted: 0, refused: [] };
  private newest?: Ifile;
  private survivors: Survivor[] = [];
  private emptied: Victim[] = [];
  private batchBytes = 0;
  private batchRuns = 0;
  private batchLimit = FIRST_BATCH_BYTES;

  constructor(
    private readonly state: VolumeState,
    private readonly segments: readonly number[],
    private readonly options: PassOptions,
  ) {
    this.writer = new CheckpointWriter(state.origin(), {
      ...options,
      reserve: 'all',
      isCleaner: true,
      isAudited: true,
    });
    this.writer.supply.limit = options.limit ?? Infinity;
  }

  async run(pacer: Pacer): Promise<PassResult> {
    const { writer, result, state, options, segments } = this;
    const arena = new Arena(options.pool);
    try {
      await flushingEarly(state.device, () => this.emptyAll(pacer, arena));
      if (segments.length > 0 && result.freed.length === 0) return result;
      if (options.superseded !== undefined) writer.metadata.cpfile.delete(options.superseded);
      await pacer.settle();
      writer.commit();
      return result;
    } catch (error) {
      throw writer.abort(error);
    } finally {
      arena.release();
    }
  }

  private async emptyAll(pacer: Pacer, arena: Arena): Promise<void> {
    const { result, state, options } = this;
    const victims = classify(state, this.segments, options, arena);
    pacer.begin('moving', victims.length);
    const checksums = new ChecksumQueue(
      state.reader,
      victims.flatMap((unpack) => orUndefined(() => unpack().unsealedLogs()) ?? []),
    );
    try {
      for (const unpack of victims) {
        const victim = unpack();
        pacer.done++;
        const survivors = attempt(() => victim.vet(checksums, options.policy));
        if (survivors instanceof LfsError)
          result.refused.push({ segment: victim.segment, reason: survivors.message });
        else this.empty(victim, survivors, pacer);
        if (pacer.due) await pacer.pause();
      }
      this.endBatch();
    } finally {
      checksums.close();
    }
  }

  private empty(victim: Victim, survivors: Survivor[], pacer: Pacer): void {
    const { writer, result, state } = this;
    const { segment, dead, datBlocks } = victim;
    const { blockSize, blocksPerSegment } = state.geometry;
    const { sufile } = writer.metadata;
    if (sufile.isBad(segment)) {
      sufile.update(segment, { flags: SEGMENT_ERROR, blocks: 0 });
    } else {
      sufile.free(segment);
      writer.supply.excluded.add(segment);
      if (segment < writer.supply.limit) writer.supply.lastResort ??= segment;
    }
    this.deleteCheckpointsOf(dead);

    for (const survivor of survivors) {
      const bytes = survivor.count * blockSize;
      this.survivors.push(survivor);
      result.moved += survivor.count;
      pacer.bytes += bytes;
      this.batchBytes += bytes;
      if (this.batchBytes >= BATCH_BYTES) this.endBatch();
    }
    result.freed.push(segment);
    result.moved += datBlocks.size;
    this.emptied.push(victim);
    const isFull = this.emptied.length * blocksPerSegment >= BATCH_ENTRIES;
    this.batchRuns += dead.length + survivors.length;
    if (isFull || this.batchRuns >= BATCH_RUNS || this.batchBytes >= this.batchLimit) this.endBatch();
  }

  private endBatch(): void {
    const { writer, emptied } = this;
    const { dat } = writer.metadata;
    this.writeSurvivors();
    dat.free(emptied.flatMap(({ dead }) => dead));
    // The DAT's own blocks move by being marked as changed. A node moves with the first block under it.
    for (const { datBlocks } of emptied)
      for (const key of datBlocks.values()) if (dat.file.read(key)) dat.file.edit(key);
    writer.spillIfOverBudget();
    this.emptied = [];
    this.batchRuns = 0;
    this.batchLimit *= 2;
  }

  private deleteCheckpointsOf(dead: readonly DatRun[]): void {
    const { cpfile } = this.writer.metadata;
    // Taken in order, overlapping lifetimes are searched only once.
    let reached = 0;
    for (const { start, end } of dead.toSorted((left, right) => left.start - right.start)) {
      if (end <= Math.max(start, reached)) continue;
      for (const { cno } of [...cpfile.range(Math.max(start, reached), end)]) {
        cpfile.delete(cno);
        this.result.deleted++;
      }
      reached = end;
    }
  }

  /** Oldest first, then by file and offset. */
  private writeSurvivors(): void {
    const order = (left: Survivor, right: Survivor): number =>
      right.group - left.group ||
      left.ino - right.ino ||
      left.cno - right.cno ||
      left.level - right.level ||
      left.key - right.key;
    for (const survivor of this.survivors.sort(order)) this.move(survivor);
    this.survivors = [];
    this.batchBytes = 0;
  }

  /** Each block keeps its virtual number and the checkpoint of its finfo. */
  private move(run: Survivor): void {
    const { writer, state } = this;
    const isLeftOut = writer.dryRun && run.ino >= FIRST_USER_INO;
    const read = (into: Buffer, done: number): unknown =>
      isLeftOut ? into.fill(0) : state.mendedBlocks.readInto(into, run.address + done);
    writer.builder[this.isStructure(run) ? 'gatherRun' : 'appendRun'](run.ino, run, read, run.cno);
  }

  /** It only decides where the blocks go, so the inode that now has the number is a good enough guess. */
  private isStructure({ ino, level, count }: Survivor): boolean {
    if (ino < FIRST_USER_INO && ino !== ROOT_INO) return false;
    if (level > 0 || count > DIRECT_BLOCKS) return level > 0;
    const typeOf = (): FileType | undefined =>
      (this.newest ??= this.state.metadata.readBy('raw').ifile()).find(ino)?.type;
    return (orUndefined(typeOf) ?? 'file') !== 'file';
  }
}
