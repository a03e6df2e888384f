// What a segment that is to be cleaned holds, and whether that can be trusted.
import { corrupt } from '../base/errors.js';
import { DAT_INO } from '../format/inode.js';
import { type BlockRun, partOfRun } from '../log/block-list.js';
import type { ChecksumQueue } from '../log/checksum-queue.js';
import { type Log, logEnd } from '../log/log-reader.js';
import { floorIndex } from '../format/map-node.js';
import type { DatRun } from '../metadata/dat.js';
import { isNeeded } from '../metadata/liveness.js';
import type { VolumeState } from '../volume/state.js';
import type { Census } from './census.js';
import type { Policy } from './policies.js';
import type { Arena } from '../base/memory/arena.js';
import { RunList } from './dat-scan.js';
import { attemptRead } from '../device/block-device.js';
import { checkFailedLog } from './failed-log.js';
import { sealVouchesFor } from './sealed-blocks.js';

/** From a census of the very state that is to be cleaned. */
export type Liveness = Pick<Census, 'kept' | 'scan'>;

export interface Survivor extends BlockRun {
  /** Higher is colder. */
  group: number;
}

/** What the DAT lists in a segment. A pass has this of all its victims, and unpacks one at a time. */
interface Holdings {
  runs: RunList;
  /** The keys of the DAT's own live blocks, by address. */
  datBlocks?: Map<number, number>;
  logs?: Log[];
}

const NO_BLOCKS = new Map<number, number>();

/** The DAT alone says what is in a victim, so an empty one need not be read. Gives a way to get each. */
export function classify(
  state: VolumeState,
  segments: readonly number[],
  { kept, scan }: Liveness,
  arena: Arena,
): (() => Victim)[] {
  const { geometry } = state;
  const bySegment = new Map<number, Holdings>(
    segments.map((segment) => [segment, { runs: new RunList(arena) }]),
  );
  scan.forEachRun((run) => bySegment.get(geometry.segmentOf(run.address))?.runs.add(run));
  scan.forEachOwnBlock(({ key, pointer }) => {
    const holdings = bySegment.get(geometry.segmentOf(pointer));
    if (holdings) (holdings.datBlocks ??= new Map()).set(pointer, key);
  });
  return Array.from(
    bySegment,
    ([segment, holdings]) =>
      () =>
        new Victim(state, segment, holdings, kept),
  );
}

export class Victim {
  readonly dead: DatRun[] = [];
  /** In order of address. */
  private readonly live: DatRun[] = [];

  constructor(
    private readonly state: VolumeState,
    readonly segment: number,
    private readonly holdings: Holdings,
    kept: readonly number[],
  ) {
    holdings.runs.forEach((run) => (isNeeded(kept, run.start, run.end) ? this.live : this.dead).push(run));
    this.live.sort((left, right) => left.address - right.address);
  }

  get datBlocks(): ReadonlyMap<number, number> {
    return this.holdings.datBlocks ?? NO_BLOCKS;
  }

  /** The logs that something is to be moved out of, and that only their own checksum can vouch for. */
  unsealedLogs(): Log[] {
    const logs = this.writtenLogs();
    const starts = logs.map(({ start }) => start);
    const addresses = [...this.live.map(({ address }) => address), ...this.datBlocks.keys()];
    const holders = new Set(addresses.map((address) => floorIndex(starts, address)));
    return logs.filter(({ start }, index) => holders.has(index) && !this.state.integrity.covers(start));
  }

  /**
   * The live blocks, once each agrees with its seal, or lies in a log whose checksum holds or whose files all have doubts.
   * Corrupt data must not get a fresh checksum in silence.
   */
  vet(checksums: ChecksumQueue, { groupsBy }: Policy): Survivor[] {
    const { integrity, metadata } = this.state;
    const { reader } = integrity;
    const starts = this.live.map(({ address }) => address);
    const found: BlockRun[] = [];
    const deaths = new Map<number, number>();
    let listed = 0;
    let missing = this.live.reduce((sum, { count }) => sum + count, this.datBlocks.size);
    for (const log of this.writtenLogs()) {
      const moving: BlockRun[] = [];
      for (const run of reader.blockList(log).runs()) {
        const parts = run.ino === DAT_INO ? this.datBlocksIn(run) : this.liveParts(run, starts);
        const live = parts.reduce((sum, { count }) => sum + count, 0);
        for (const part of parts) moving.push(part);
        if (run.ino !== DAT_INO) listed += run.count;
        missing -= live;
        deaths.set(run.ino, (deaths.get(run.ino) ?? 0) + run.count - 2 * live);
      }
      for (const run of moving) if (run.ino !== DAT_INO) found.push(run);
      if (moving.length === 0 || sealVouchesFor(this.state, log, moving)) continue;
      this.checkMovable(log, checksums);
    }
    if (missing !== 0)
      throw corrupt(`the summaries of segment ${this.segment} do not list all its live blocks`);
    if (listed > [...this.live, ...this.dead].reduce((sum, { count }) => sum + count, 0))
      throw corrupt(`the DAT does not know all the blocks in segment ${this.segment}`);

    return found.map((run) => {
      // In checkpoints, by powers of two. A file that has lost most of its blocks here is likely to lose the rest.
      const age = Math.floor(Math.log2(1 + Math.max(0, run.cno === 0 ? 0 : metadata.cno - run.cno)));
      const isHot = groupsBy === 'hotness' && deaths.get(run.ino)! > 0;
      return Object.assign(run, { group: isHot ? age - 2 : age });
    });
  }

  /** Throws unless the live blocks of a log may be moved. */
  private checkMovable(log: Log, checksums: ChecksumQueue): void {
    const sumHolds = attemptRead(() => checksums.isIntact(log));
    if (sumHolds !== true) checkFailedLog(this.state, log, this.liveIn(log), sumHolds || undefined);
  }

  private liveIn(log: Log): number[] {
    return this.live
      .flatMap(({ address, count }) => Array.from({ length: count }, (_, at) => address + at))
      .concat([...this.datBlocks.keys()])
      .filter((address) => address >= log.start && address < logEnd(log));
  }

  private writtenLogs(): Log[] {
    if (this.live.length + this.datBlocks.size === 0) return [];
    const { integrity, metadata } = this.state;
    return (this.holdings.logs ??= integrity.restorer.writtenLogsOf(
      this.segment,
      metadata.sufile.usage(this.segment).blocks,
    ));
  }

  private datBlocksIn(listed: BlockRun): BlockRun[] {
    const parts: BlockRun[] = [];
    for (let index = 0; index < listed.count; index++)
      if (this.datBlocks.has(listed.address + index)) parts.push(partOfRun(listed, index, 1));
    return parts;
  }

  /** The parts of a listed run that the DAT agrees are live. */
  private liveParts(listed: BlockRun, starts: readonly number[]): BlockRun[] {
    const end = listed.address + listed.count;
    const parts: BlockRun[] = [];
    for (let index = Math.max(0, floorIndex(starts, listed.address)); starts[index]! < end; index++) {
      const run = this.live[index]!;
      const from = Math.max(run.address, listed.address);
      const count = Math.min(run.address + run.count, end) - from;
      if (count <= 0 || run.pointer - run.address !== listed.pointer - listed.address) continue;
      parts.push(partOfRun(listed, from - listed.address, count));
    }
    return parts;
  }
}
