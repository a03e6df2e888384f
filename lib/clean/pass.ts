// One pass of the cleaner: one commit that empties some segments.
import { attempt, corrupt, LfsError } from '../base/errors.js';
import type { Pacer } from '../base/pacer.js';
import { MIB } from '../base/units.js';
import { DAT_INO, FIRST_USER_INO } from '../format/inode.js';
import { logEnd, type LoggedBlock } from '../log/log-reader.js';
import { holdsCheckpoint } from '../metadata/liveness.js';
import { CheckpointWriter, type WriterOptions } from '../volume/checkpoint-writer.js';
import type { VolumeState } from '../volume/state.js';
import type { Policy } from './policies.js';

/** Survivors are held in memory, and sorted, this much at a time. */
const BATCH_BYTES = 64 * MIB;

export interface PassOptions extends Pick<WriterOptions, 'timeNs' | 'dryRun' | 'detached'> {
  policy: Policy;
  /** The checkpoints that stay, ascending. */
  kept: readonly number[];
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

interface Victim {
  /** Virtual blocks by address, and the lifetimes of the dead ones. */
  live: Map<number, number>;
  dead: number[];
  spans: Map<string, [number, number]>;
  datBlocks: Map<number, number>;
}

interface Survivor extends LoggedBlock {
  group: number;
  /** Where it is in the batch. */
  offset: number;
}

export class CleaningPass {
  private readonly writer: CheckpointWriter;
  private readonly result: PassResult = { freed: [], moved: 0, deleted: 0, refused: [] };
  private readonly victims: Map<number, Victim>;
  private readonly batch: Buffer;
  private survivors: Survivor[] = [];

  constructor(
    private readonly state: VolumeState,
    segments: readonly number[],
    private readonly options: PassOptions,
  ) {
    this.writer = new CheckpointWriter(state.origin(), { ...options, reserve: 'all', isCleaner: true });
    this.writer.supply.limit = options.limit ?? Infinity;
    this.batch = Buffer.allocUnsafeSlow(Math.min(BATCH_BYTES, segments.length * state.geometry.segmentSize));
    this.victims = new Map(
      segments.map((segment) => [
        segment,
        { live: new Map(), dead: [], spans: new Map(), datBlocks: new Map() },
      ]),
    );
  }

  async run(pacer: Pacer): Promise<PassResult> {
    const { writer, result } = this;
    try {
      this.classify();
      for (const [segment, victim] of this.victims) {
        const blocks = attempt(() => this.vet(segment, victim));
        if (blocks instanceof LfsError) result.refused.push({ segment, reason: blocks.message });
        else await this.empty(segment, victim, blocks, pacer);
      }
      this.writeSurvivors();
      if (this.victims.size > 0 && result.freed.length === 0) return result;
      if (this.options.superseded !== undefined) writer.metadata.cpfile.delete(this.options.superseded);
      await pacer.settle();
      writer.commit();
      return result;
    } catch (error) {
      throw writer.abort(error);
    }
  }

  /** The DAT alone says what is in a victim, so an empty one need not be read. */
  private classify(): void {
    const { metadata, geometry } = this.state;
    metadata.dat.forEach((pointer, address, start, end) => {
      const victim = this.victims.get(geometry.segmentOf(address));
      if (!victim) return;
      if (end === Infinity || holdsCheckpoint(this.options.kept, start, end))
        return void victim.live.set(address, pointer);
      victim.dead.push(pointer);
      if (end > start) victim.spans.set(`${start} ${end}`, [start, end]);
    });
    for (const { key, pointer } of metadata.dat.file.map.blocks())
      this.victims.get(geometry.segmentOf(pointer))?.datBlocks.set(pointer, key);
  }

  /** The live blocks, once each has been found in a log whose checksum holds. Corrupt data must not get a fresh one. */
  private vet(segment: number, { live, datBlocks }: Victim): Survivor[] {
    if (live.size + datBlocks.size === 0) return [];
    const { reader, metadata, geometry } = this.state;
    const end = geometry.segmentStart(segment) + metadata.sufile.usage(segment).blocks;
    const found: LoggedBlock[] = [];
    const deaths = new Map<number, number>();
    for (const log of reader.logsOf(segment)) {
      if (logEnd(log) > end) break;
      const before = found.length;
      for (const block of reader.blocks(log)) {
        const isLive =
          block.ino === DAT_INO ? datBlocks.has(block.address) : live.get(block.address) === block.pointer;
        if (isLive) found.push(block);
        deaths.set(block.ino, (deaths.get(block.ino) ?? 0) + (isLive ? -1 : 1));
      }
      if (found.length > before && !reader.isIntact(log))
        throw corrupt(`the log at block ${log.start} has a bad checksum`);
    }
    if (found.length !== live.size + datBlocks.size)
      throw corrupt(`the summaries of segment ${segment} do not list all its live blocks`);

    const { groupsBy } = this.options.policy;
    return found
      .filter(({ ino }) => ino !== DAT_INO)
      .map((block) => {
        // In checkpoints, by powers of two. A file that has lost most of its blocks here is likely to lose the rest.
        const age = Math.floor(Math.log2(1 + Math.max(0, block.cno === 0 ? 0 : metadata.cno - block.cno)));
        const isHot = groupsBy === 'hotness' && deaths.get(block.ino)! > 0;
        return { ...block, group: isHot ? age - 2 : age, offset: 0 };
      });
  }

  private async empty(segment: number, victim: Victim, blocks: Survivor[], pacer: Pacer): Promise<void> {
    const { writer, result, state } = this;
    const { dat, cpfile, sufile } = writer.metadata;
    const { blockSize } = state.geometry;
    sufile.free(segment);
    writer.supply.excluded.add(segment);
    if (segment < writer.supply.limit) writer.supply.lastResort ??= segment;
    for (const [start, end] of victim.spans.values()) {
      for (const { cno } of [...cpfile.range(start, end)]) {
        cpfile.delete(cno);
        result.deleted++;
      }
    }
    // Changing the first block under a node rewrites the node too.
    for (const key of victim.datBlocks.values()) if (dat.file.read(key)) dat.file.edit(key);
    dat.free(victim.dead);

    for (let at = 0; at < blocks.length;) {
      const room = this.batch.length / blockSize - this.survivors.length;
      let count = 1;
      while (count < room && blocks[at + count]?.address === blocks[at]!.address + count) count++;
      const offset = this.survivors.length * blockSize;
      state.device.read(
        this.batch.subarray(offset, offset + count * blockSize),
        blocks[at]!.address * blockSize,
      );
      for (let index = 0; index < count; index++)
        this.survivors.push(Object.assign(blocks[at++]!, { offset: offset + index * blockSize }));
      if (count === room) this.writeSurvivors();
    }
    result.freed.push(segment);
    result.moved += blocks.length + victim.datBlocks.size;
    pacer.bytes += blocks.length * blockSize;
    writer.relieve();
    if (pacer.due) await pacer.pause();
  }

  /** Oldest first, then by file and offset. Each keeps its virtual number and the checkpoint of its finfo. */
  private writeSurvivors(): void {
    const { builder, dryRun } = this.writer;
    const order = (left: Survivor, right: Survivor): number =>
      right.group - left.group ||
      left.ino - right.ino ||
      left.cno - right.cno ||
      left.level - right.level ||
      left.key - right.key;
    for (const block of this.survivors.sort(order)) {
      const isLeftOut = dryRun && block.ino >= FIRST_USER_INO && block.level === 0;
      builder.append(block.ino, block, this.batch, isLeftOut ? this.batch.length : block.offset, block.cno);
    }
    this.survivors = [];
  }
}
