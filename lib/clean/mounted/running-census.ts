// Exact live counts of a volume that keeps changing. The first update reads the whole DAT. A later one reads only the blocks
// of it that have been written since, and those whose entries depend on a checkpoint that has gained or lost its protection.
import type { Pacer } from '../../base/pacer.js';
import type { Geometry } from '../../format/geometry.js';
import { floorIndex } from '../../format/map-node.js';
import type { SegmentUsage } from '../../format/records.js';
import { type Log, logEnd } from '../../log/log-reader.js';
import type { DatRun } from '../../metadata/dat.js';
import { type Holder, holdsCheckpoint } from '../../metadata/liveness.js';
import type { VolumeState } from '../../volume/state.js';
import { assess, type Assessment, type Census, isBadSegment } from '../census.js';
import { type DatNote, DatNotes } from './dat-notes.js';
import type { KeptCheckpoints } from './kept.js';
import { SegmentTally } from './segment-tally.js';

/** What keeps a block that is no longer current. It adds what that depends on to `note`. */
function holderOfEnded(start: number, end: number, kept: KeptCheckpoints, note: DatNote): Holder {
  const newestIn = (checkpoints: readonly number[]): number | undefined =>
    holdsCheckpoint(checkpoints, start, end) ? checkpoints[floorIndex(checkpoints, end - 1)] : undefined;
  const snapshot = newestIn(kept.snapshots);
  const cno = snapshot ?? newestIn(kept.checkpoints);
  if (snapshot === undefined && end > start) note.lastEnd = Math.max(note.lastEnd, end);
  if (cno === undefined) return 'none';
  note.firstHolder = Math.min(note.firstHolder || cno, cno);
  note.lastHolder = Math.max(note.lastHolder, cno);
  return snapshot === undefined ? 'checkpoint' : 'snapshot';
}

export class RunningCensus {
  /** These two describe the state that was counted last. */
  cno = 0;
  kept: KeptCheckpoints = { checkpoints: [], snapshots: [] };
  private head?: Log;
  private tallies = new Map<number, SegmentTally>();
  private readonly notes = new DatNotes();

  constructor(private readonly geometry: Geometry) {}

  /**
   * Brings the counts up to `state`. They are right only once this has ended. If it is cut short, a later update does what is
   * left, so a scan that another cleaner overtakes loses no work.
   */
  async update(state: VolumeState, kept: KeptCheckpoints, pacer: Pacer): Promise<void> {
    this.advanceTo(state, kept);
    for (const key of this.notes.staleKeys()) {
      const note: DatNote = { firstHolder: 0, lastHolder: 0, lastEnd: 0 };
      state.metadata.dat.forEachRunIn(key, (run) => this.record(run, note));
      this.notes.set(key, note);
      if (pacer.due) await pacer.pause();
    }
  }

  tallyOf(segment: number): SegmentTally | undefined {
    return this.tallies.get(segment);
  }

  /** For a segment that has just been freed. */
  forget(segment: number): void {
    this.tallies.delete(segment);
  }

  /** The segments that were full and in good order. `now` is in seconds. */
  candidates(now: number): Assessment[] {
    const { geometry, head } = this;
    const active = head ? [geometry.segmentOf(head.start), geometry.segmentOf(head.header.next)] : [];
    const found: Assessment[] = [];
    for (const [segment, { live, births, ownBlocks, usage, extraSealBlocks }] of this.tallies) {
      if (active.includes(segment) || isBadSegment(usage)) continue;
      const counts = { live: live + ownBlocks, ownBlocks, lifetime: live * (this.cno + 1) - births };
      const assessment = assess(segment, counts, now - usage.modified, geometry);
      if (live > 0) assessment.gain -= extraSealBlocks;
      found.push(assessment);
    }
    return found;
  }

  held(): Pick<Census, 'heldBySnapshots' | 'heldByProtection'> {
    let [heldBySnapshots, superseded] = [0, 0];
    for (const tally of this.tallies.values()) {
      heldBySnapshots += tally.count('inSnapshot');
      superseded += tally.count('superseded');
    }
    return { heldBySnapshots, heldByProtection: superseded - heldBySnapshots };
  }

  /** Works out what has to be read. If one of its own reads fails, it can be done again from the same old state. */
  private advanceTo(state: VolumeState, kept: KeptCheckpoints): void {
    const { geometry, notes, head: oldHead } = this;
    const { sufile, dat, cno } = state.metadata;
    const usages = new Map(Array.from(sufile.usedSegments(), (segment) => [segment, sufile.usage(segment)]));
    const tallies = new Map<number, SegmentTally>();
    for (const [segment, usage] of usages) {
      const old = this.tallies.get(segment);
      const isSameUse = old && this.isSameUse(state, segment, old.usage, usage);
      const start = geometry.segmentStart(segment);
      tallies.set(segment, isSameUse ? old : new SegmentTally(start, geometry.blocksPerSegment, usage));
    }

    // No block is changed in place, so a block of the DAT has changed only if it lies in what has been written since.
    const oldEnd = oldHead && { segment: geometry.segmentOf(oldHead.start), address: logEnd(oldHead) };
    for (const tally of tallies.values()) tally.clearOwn();
    for (const { level, key, pointer } of dat.file.map.blocks()) {
      const segment = geometry.segmentOf(pointer);
      const tally = geometry.holds(pointer) ? tallies.get(segment) : undefined;
      tally?.addOwn(pointer);
      const isAppended = segment === oldEnd?.segment && pointer >= oldEnd.address;
      if (level === 0 && (!tally || tally !== this.tallies.get(segment) || isAppended)) notes.markStale(key);
    }

    notes.markAffected(this.kept, kept);
    for (const [segment, tally] of tallies) tally.usage = usages.get(segment)!;
    [this.tallies, this.kept, this.cno, this.head] = [tallies, kept, cno, state.head.log];
  }

  /** Whether a segment has been neither freed nor begun since the last update. */
  private isSameUse(state: VolumeState, segment: number, before: SegmentUsage, now: SegmentUsage): boolean {
    const { header } = this.head!;
    if (before.blocks === 0 || now.blocks === 0) return false;
    // One that was written in the last second of the old state could have been filled again under the same time and length.
    if (before.modified === now.modified && before.blocks === now.blocks && now.modified !== header.created)
      return true;
    const first = state.reader.logAt(this.geometry.segmentStart(segment));
    return first !== undefined && first.header.sequence <= header.sequence;
  }

  /** An entry that leads nowhere is passed over. The audit of the segment that really holds its block then fails. */
  private record({ address, count, start, end }: DatRun, note: DatNote): void {
    const { geometry, kept } = this;
    const tally = geometry.holds(address) ? this.tallies.get(geometry.segmentOf(address)) : undefined;
    if (!tally) return;
    const holder = end === Infinity ? 'current' : holderOfEnded(start, end, kept, note);
    for (let index = 0; index < count; index++) tally.record(address + index, start, holder);
  }
}
