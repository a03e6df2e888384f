// What is wrong in a segment whose logs do not all verify, and what of that can be put right. Nothing here writes.
import { orUndefined } from '../base/errors.js';
import { toRanges } from '../base/units.js';
import type { LenientDevice } from '../device/lenient-device.js';
import { Integrity } from '../integrity/integrity.js';
import type { EvidenceSource } from '../integrity/sources.js';
import { type BlockRun, partOfRun } from '../log/block-list.js';
import { type Log, logEnd } from '../log/log-reader.js';
import type { VolumeState } from '../volume/state.js';
import { staleSequenceOf } from './stale-logs.js';

/**
 * - `mended`: the right bytes are back on the disk.
 * - `mendable`: the right bytes are known.
 * - `wrong`: its own checksum fails, and the right bytes are not known.
 * - `doubtful`: it is in a log whose checksum fails or whose summary is lost, and nothing tells which blocks of that are wrong.
 */
export type RotState = 'mended' | 'mendable' | 'wrong' | 'doubtful';

/** Blocks of one log that are in the same state. */
export interface Damage {
  state: RotState;
  /** Each has its first and its last block. */
  blocks: [number, number][];
  /** What the summary says of them. Undefined if that is lost. */
  runs?: BlockRun[];
  /** Whether the summary is among them, which no cleaner can do without. */
  hitsSummary: boolean;
  /** No block of the log was written after this checkpoint. */
  lastCno: number;
  /** Whether a repair has recorded that the log fails in just this way. */
  isOnRecord: boolean;
  isLaundered: boolean;
}

export interface Examination {
  damage: Damage[];
  /** By address. */
  mends: Map<number, Buffer>;
}

class SegmentExaminer {
  readonly result: Examination = { damage: [], mends: new Map() };

  /** Logs with `staleSequence` do not belong here. Mending one would write over what does. */
  constructor(
    private readonly state: VolumeState,
    private readonly device: LenientDevice,
    private readonly integrity: Integrity,
    private readonly staleSequence: number | undefined,
  ) {}

  /** Goes through the logs in the blocks [first, end). */
  walk(first: number, end: number): void {
    let sequence: number | undefined;
    for (let start = first; start < end;) {
      if (!this.listedLogAt(start, sequence) && !this.isStale(this.integrity.reader.logAt(start)))
        this.integrity.restorer.restore(start, sequence);
      const log = this.listedLogAt(start, sequence);
      sequence ??= log?.header.sequence;
      if (log) this.judge(log);
      start = log ? logEnd(log) : this.passUnlisted(start, end, sequence);
    }
  }

  private listedLogAt(start: number, sequence: number | undefined): Log | undefined {
    const { reader } = this.integrity;
    const log = reader.logAt(start);
    const isOfUse = log && log.header.sequence === (sequence ?? log.header.sequence);
    return isOfUse && !this.isStale(log) && reader.summaryIsIntact(log) ? log : undefined;
  }

  private isStale(log: Log | undefined): boolean {
    return log !== undefined && log.header.sequence === this.staleSequence;
  }

  private judge(log: Log): void {
    const { integrity, device, state } = this;
    const { reader } = integrity;
    const { blockSize } = reader.geometry;
    const foundSum = reader.sumOf(log);
    const isReadable = !device.lacks(log.start * blockSize, log.header.blocks * blockSize);
    const verdict = integrity.judge(log, () => isReadable && foundSum === log.header.dataSum);
    if (verdict.state === 'intact') return;

    const { restoration } = verdict;
    const isLaundered = restoration?.isLaundered ?? false;
    const isAsRecorded = state.doubts.isRecordedFailure(log, foundSum);
    // If the log fails as on record only once it is mended, the blocks to mend have rotted since, and the others have not.
    const isRestAsRecorded = isAsRecorded || state.doubts.isRecordedFailure(log, reader.sumOf(log));
    const list = orUndefined(() => reader.blockList(reader.logAt(log.start)!));
    const add = (rot: RotState, addresses: number[]): void => {
      const blocks = toRanges(addresses.sort((left, right) => left - right));
      const runs = list?.runs().flatMap((run) => partsIn(run, blocks));
      // The summary of a laundered log changes only to follow the healed blocks.
      const hitsSummary = rot !== 'doubtful' && !isLaundered && addresses[0]! < (list?.first ?? Infinity);
      const lastCno = log.header.cno || Infinity;
      const isOnRecord = rot === 'mendable' ? isAsRecorded : isRestAsRecorded;
      if (blocks.length > 0)
        this.result.damage.push({ state: rot, blocks, runs, hitsSummary, lastCno, isOnRecord, isLaundered });
    };
    if (!restoration) return add('doubtful', span(log.start, logEnd(log)));
    for (const [address, block] of restoration.mends) this.result.mends.set(address, block);
    add(
      'mendable',
      [...restoration.mends.keys()].filter((address) => !isLaundered || list?.has(address)),
    );
    add('wrong', [...restoration.wrong]);
  }

  /** For the blocks from a summary that is lost for good up to the next log. Returns where that starts. */
  private passUnlisted(start: number, end: number, sequence: number | undefined): number {
    const restoration = this.integrity.restorer.at(start);
    let next = restoration?.end ?? start + 1;
    while (!restoration && next < end && !this.listedLogAt(next, sequence)) next++;
    const add = (state: RotState, addresses: number[]): void => {
      const blocks = toRanges(addresses.sort((left, right) => left - right));
      const known = { hitsSummary: true, lastCno: Infinity, isOnRecord: false, isLaundered: false };
      if (blocks.length > 0) this.result.damage.push({ state, blocks, ...known });
    };
    for (const [address, block] of restoration?.mends ?? []) this.result.mends.set(address, block);
    add('mendable', [...(restoration?.mends.keys() ?? [])]);
    if (restoration) add('wrong', [...restoration.wrong]);
    else add('doubtful', span(start, next));
    return next;
  }
}

const span = (start: number, end: number): number[] =>
  Array.from({ length: end - start }, (_, at) => start + at);

function partsIn(run: BlockRun, ranges: readonly [number, number][]): BlockRun[] {
  return ranges.flatMap(([first, last]) => {
    const [from, to] = [Math.max(first, run.address), Math.min(last + 1, run.address + run.count)];
    return from < to ? partOfRun(run, from - run.address, to - from) : [];
  });
}

/** Of the first `blocks` of a segment. Afterwards `device` shows them as mended. */
export function examineSegment(
  state: VolumeState,
  device: LenientDevice,
  { segment, blocks }: { segment: number; blocks: number },
  sources: readonly EvidenceSource[],
): Examination {
  const first = state.geometry.segmentStart(segment);
  device.defects.forgetMends();
  const integrity = new Integrity(device, state.geometry, { sources });
  const staleSequence = staleSequenceOf(state, integrity.reader, segment);
  const examiner = new SegmentExaminer(state, device, integrity, staleSequence);
  examiner.walk(first, first + blocks);
  return examiner.result;
}
