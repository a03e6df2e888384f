// Exact live counts, from one scan of the DAT.
import { corrupt } from '../base/errors.js';
import { SEGMENT_ACTIVE, SEGMENT_DIRTY, SEGMENT_ERROR, type SegmentUsage } from '../format/records.js';
import { isSnapshot } from '../metadata/cpfile.js';
import { holdsCheckpoint, isNeeded } from '../metadata/liveness.js';
import type { VolumeState } from '../volume/state.js';
import { DatAudit } from './dat-audit.js';
import { DatScan } from './dat-scan.js';
import type { Candidate } from './policies.js';
import type { Geometry } from '../format/geometry.js';

export interface Retention {
  /** In seconds. */
  now: number;
  /** Checkpoints made within this many seconds are kept. */
  protect: number;
  /** These checkpoints are kept too, whatever their age. */
  keep?: readonly number[];
}

export interface Assessment extends Candidate {
  segment: number;
  /** Blocks that cleaning it would have to move. */
  live: number;
  /** Blocks that cleaning it would gain, less the summaries that its live ones need again. */
  gain: number;
}

export interface SegmentCensus extends Assessment {
  /** Blocks of the DAT that hold its entries, which cleaning it would change. */
  datBlocks: number;
  /** It is being written, or is to be next. */
  isActive: boolean;
  /** The kernel has marked it as bad, so it is not worth freeing. */
  isBad: boolean;
  /** It is bad, and nothing refers to it any more. */
  isRetired: boolean;
}

export interface Census {
  segments: SegmentCensus[];
  /** The checkpoints that stay, ascending. */
  kept: number[];
  scan: DatScan;
  /** The size of the DAT, which is the most of it that a pass can change. */
  datBlocks: number;
  /** Blocks that are no longer current, by what keeps them. */
  heldBySnapshots: number;
  heldByProtection: number;
}

interface Tally {
  live: number;
  /** Those of the live blocks that are the DAT's own, and so have no lifetime. */
  ownBlocks: number;
  blocks: number;
  /**
   * The summed lifetimes of its live blocks, in checkpoints. Dead blocks say nothing of how long the rest will
   * last.
   */
  lifetime: number;
  datBlocks: number;
  lastDatKey: number;
}

/** The most that a summary spends on a block: a finfo and a binfo. */
const SUMMARY_BYTES = 40;

/** The room that `blocks` take in logs: with their summaries, and with seals if the volume gets them. */
export function withSummaries(
  blocks: number,
  { blockSize, sealShare }: Pick<Geometry, 'blockSize' | 'sealShare'>,
): number {
  return Math.ceil((blocks + Math.ceil((blocks * SUMMARY_BYTES) / blockSize)) * (1 + sealShare));
}

/** A checkpoint dated far ahead comes from a wrong clock, and would otherwise be protected for ever. */
export function isProtected(created: number, { now, protect }: Retention): boolean {
  return Math.abs(now - created) < protect;
}

/** Whether the kernel has marked a segment that is in use as bad, so that it is not worth freeing. */
export function isBadSegment({ flags }: SegmentUsage): boolean {
  return (flags & ~SEGMENT_ACTIVE) !== SEGMENT_DIRTY;
}

/** What a policy needs to know of a segment, and what cleaning it would gain. */
export function assess(
  segment: number,
  { live, ownBlocks, lifetime }: Pick<Tally, 'live' | 'ownBlocks' | 'lifetime'>,
  age: number,
  geometry: Geometry,
): Assessment {
  const capacity = geometry.segmentEnd(segment) - geometry.segmentStart(segment);
  const cost = live > 0 ? withSummaries(live, geometry) + 1 : 0;
  return {
    segment,
    live,
    gain: capacity - cost,
    // Summaries and seals are written again too. Taken for dead, they would make old, full segments look worth cleaning.
    utilization: Math.min(1, cost / capacity),
    age: Math.max(1, age),
    hotness: lifetime > 0 ? (live - ownBlocks) / lifetime : 1,
  };
}

export function takeCensus(state: VolumeState, retention: Retention): Census {
  const { metadata, geometry, head } = state;
  const { dat, cpfile, sufile, cno: newest } = metadata;
  const [snapshots, kept]: [number[], number[]] = [[], []];
  const wanted = new Set(retention.keep);
  // Both the flag and the list count: if they disagree, the damage must not cost a snapshot.
  const listed = new Set(Array.from(cpfile.snapshots(), ({ cno }) => cno));
  for (const checkpoint of cpfile.range(1, newest + 1)) {
    const { cno, created } = checkpoint;
    if (isSnapshot(checkpoint) || listed.has(cno)) snapshots.push(cno);
    if (snapshots.at(-1) === cno || isProtected(created, retention) || wanted.has(cno) || cno === newest)
      kept.push(cno);
  }

  const tallies = new Map<number, Tally>();
  for (const segment of sufile.usedSegments())
    tallies.set(segment, { live: 0, ownBlocks: 0, blocks: 0, lifetime: 0, datBlocks: 0, lastDatKey: -1 });
  const tallyAt = (address: number): Tally | undefined => tallies.get(geometry.segmentOf(address));
  const notInUse = (address: number): Error =>
    corrupt(`block ${address} is live, but its segment is not in use`);
  const scan = new DatScan(dat);
  const census: Census = { segments: [], kept, scan, datBlocks: 0, heldBySnapshots: 0, heldByProtection: 0 };
  const audit = new DatAudit(state);
  scan.forEachRun((run) => {
    const { address, count, start, end } = run;
    const isLive = isNeeded(kept, start, end);
    const tally = address === 0 ? undefined : tallyAt(address);
    if (!tally && address !== 0 && (end > start || isLive)) throw notInUse(address);
    audit.checkRun(run, isLive);
    if (!tally) return;
    const datKey = dat.pool.layout.entryKey(run.pointer);
    if (datKey !== tally.lastDatKey) tally.datBlocks++;
    tally.lastDatKey = datKey;
    tally.blocks += count;
    if (!isLive) return;
    tally.lifetime += count * Math.max(1, Math.min(end, newest + 1) - start);
    tally.live += count;
    if (end !== Infinity)
      census[holdsCheckpoint(snapshots, start, end) ? 'heldBySnapshots' : 'heldByProtection'] += count;
  });
  scan.forEachOwnBlock(({ pointer }) => {
    const tally = tallyAt(pointer);
    if (!tally) throw notInUse(pointer);
    tally.live++;
    tally.ownBlocks++;
    audit.claim(pointer, 1);
    census.datBlocks++;
  });

  const active = [geometry.segmentOf(head.log.start), geometry.segmentOf(head.log.header.next)];
  for (const [segment, tally] of tallies) {
    const usage = sufile.usage(segment);
    census.segments.push({
      ...assess(segment, tally, retention.now - usage.modified, geometry),
      datBlocks: tally.datBlocks,
      isBad: isBadSegment(usage),
      isRetired: (usage.flags & SEGMENT_ERROR) !== 0 && tally.live + tally.blocks === 0,
      isActive: active.includes(segment),
    });
  }
  return census;
}
