// The outside seals that a scrub has made, as a source of evidence.
import { Cache, cached } from '../base/cache.js';
import type { BlockDevice } from '../device/block-device.js';
import { LenientDevice } from '../device/lenient-device.js';
import { checksum } from '../format/checksum.js';
import { COLUMNS, type SegmentSeal } from '../format/own/segment-seal.js';
import { SummaryHeader } from '../format/summary.js';
import type { EvidenceSource, LogExtent, Restoration, RestoreAids } from '../integrity/sources.js';
import { type Log, logEnd, LogReader } from '../log/log-reader.js';
import type { Metadata } from '../metadata/metadata.js';
import type { SealDirectory, SealName } from './directory.js';
import { type SealHistory, traceHistory } from './history.js';
import { healLaundered } from './laundered-log.js';
import { currentLogOf, type PlacedLog } from './matching.js';
import type { Laundered } from './moves.js';
import { rebuildSegment, type Rebuilt } from './rebuild.js';

/** Each cache holds up to twice as many. */
const CACHED_SEALS = 32;

interface Sealed {
  seal: SegmentSeal;
  log: PlacedLog;
}

/** On a mounted volume, another log may have been written there since the block was found. */
const isOfLog = ({ summarySum }: Laundered, { header }: Log): boolean => header.summarySum === summarySum;

export class OutsideSeals implements EvidenceSource {
  private readonly reader: LogReader;
  /** By segment, the seals of its uses, and which of them is of each log that has been asked about. */
  private readonly segments = new Cache<number, { seals: SegmentSeal[]; logs: Map<number, Sealed | null> }>(
    CACHED_SEALS,
  );
  /** By the path of the seal. The logs of a segment share its parity, so they are worked out together. */
  private readonly rebuilt = new Cache<string, Rebuilt>(CACHED_SEALS);
  private history?: SealHistory;
  /** By segment. */
  private readonly laundered = new Map<number, Laundered[]>();

  /** `metadata` gives the volume's files, if they are known yet. It is asked only about a log whose summary is destroyed. */
  constructor(
    readonly directory: SealDirectory,
    device: BlockDevice,
    private readonly metadata: () => Metadata | undefined,
  ) {
    const lenient = device instanceof LenientDevice ? device : new LenientDevice(device);
    this.reader = new LogReader(lenient, directory.geometry);
  }

  /** From now on, these blocks count as wrong. */
  dispute(blocks: readonly Laundered[]): void {
    for (const block of blocks)
      cached(this.laundered, this.directory.geometry.segmentOf(block.address), () => []).push(block);
  }

  checkBlocks(data: Buffer, address: number, { start, end }: LogExtent): boolean | undefined {
    const { blockSize } = this.directory.geometry;
    const count = data.length / blockSize;
    const { seal, log } = this.sealedLogAt(start) ?? {};
    const isInLog = log && address + count <= Math.min(end, start + log.blocks);
    if (!seal || !isInLog || this.launderedIn(address, address + count).length > 0) return undefined;
    for (let at = 0; at < count; at++)
      if (
        checksum(0, data.subarray(at * blockSize, (at + 1) * blockSize)) !==
        seal.sums[address - seal.start + at]
      )
        return false;
    return true;
  }

  covers({ start }: LogExtent): boolean {
    return this.sealedLogAt(start) !== null;
  }

  restore(start: number, aids: RestoreAids): Restoration | undefined {
    const { seal, log } = this.sealedLogAt(start) ?? {};
    if (!seal || !log) return undefined;
    const { mends, wrong, borrowed } = this.rebuild(seal, aids);
    // With no summary to tie it down, a seal that fits so little is most likely of another use of the segment.
    if (wrong.has(start) && wrong.size > seal.sums.length / 2) return undefined;
    const end = start + log.blocks;
    const isInLog = (address: number): boolean => address >= start && address < end;
    const restoration = {
      start,
      end,
      summary: { sequence: seal.sequence, summarySum: log.summarySum },
      mends: new Map([...mends].filter(([address]) => isInLog(address))),
      wrong: new Set([...wrong].filter(isInLog)),
      isBorrowed: [...borrowed].some(isInLog),
    };
    if (this.isSurelyRot(restoration, { seal, log })) return restoration;
    return {
      ...restoration,
      mends: new Map(),
      wrong: new Set([...restoration.wrong, ...restoration.mends.keys()]),
    };
  }

  disputes(log: Log): boolean {
    return this.launderedIn(log.start, logEnd(log)).some((block) => isOfLog(block, log));
  }

  amend(start: number, aids: RestoreAids, found: Restoration | undefined): Restoration | undefined {
    const log = this.laundered.size > 0 ? aids.reader.logAt(start) : undefined;
    if (!log) return found;
    const isWrong = ({ address, rightSum }: Laundered): boolean =>
      checksum(0, found?.mends.get(address) ?? aids.reader.readBlock(address)) !== rightSum;
    const blocks = this.launderedIn(start, logEnd(log)).filter(
      (block) => isOfLog(block, log) && isWrong(block),
    );
    if (blocks.length === 0) return found;
    if (aids.reader.isIntact(log))
      return healLaundered(log, blocks, aids, (block) => this.formerContentOf(block, aids));
    // The log has new damage too. That is mended first, and these blocks another time.
    const wrong = new Set([...(found?.wrong ?? []), ...blocks.map(({ address }) => address)]);
    return found && { ...found, wrong, isLaundered: true };
  }

  /**
   * Where the log's own checksum is destroyed, a block that differs from the seal could be right, and the seal be of a copy of
   * the volume that was written just as ours was. That is ruled out by a later log, of a later time, that both have. And blocks
   * next to the summary are taken to have been hit with it.
   */
  private isSurelyRot({ start, mends }: Restoration, { seal, log }: Sealed): boolean {
    if (SummaryHeader.decode(this.reader.readBlock(start)).dataSum === log.dataSum) return true;
    if ([...mends.keys()].every((address) => address < start + COLUMNS)) return true;
    const summary = mends.get(start);
    const { provenUntil, provenTime } = (this.history ??= traceHistory(
      this.directory,
      this.reader,
      Infinity,
    ));
    return (
      summary !== undefined &&
      provenUntil >= seal.sequence &&
      provenTime > SummaryHeader.decode(summary).created
    );
  }

  /** A freed segment keeps its bytes until Linux comes round to it again, and until then its parity still works. */
  private formerContentOf({ origin, formerAddress }: Laundered, aids: RestoreAids): Buffer | undefined {
    const seal = this.directory.read(origin);
    if (!seal) return undefined;
    return this.rebuild(seal, aids).mends.get(formerAddress) ?? aids.reader.readBlock(formerAddress);
  }

  private rebuild(seal: SegmentSeal, aids: RestoreAids): Rebuilt {
    const { reader } = aids;
    const name: SealName = { segment: reader.geometry.segmentOf(seal.start), sequence: seal.sequence };
    const offers = (address: number): Iterable<Buffer> => {
      const log = [...reader.logsOf(name.segment)].find(
        (each) => address >= each.start && address < logEnd(each),
      );
      return aids.offers(address, log && reader.summaryIsIntact(log) ? log : undefined);
    };
    return cached(this.rebuilt, this.directory.pathOf(name), () => rebuildSegment(seal, aids, offers));
  }

  private launderedIn(start: number, end: number): Laundered[] {
    const blocks = this.laundered.get(this.directory.geometry.segmentOf(start)) ?? [];
    return blocks.filter(({ address }) => address >= start && address < end);
  }

  private sealedLogAt(start: number): Sealed | null {
    const { directory, reader } = this;
    const segment = directory.geometry.segmentOf(start);
    const { seals, logs } = cached(this.segments, segment, () => ({
      seals: directory
        .sequencesOf(segment)
        .flatMap((sequence) => directory.read({ segment, sequence }) ?? []),
      logs: new Map<number, Sealed | null>(),
    }));
    const sealed = cached(logs, start, () => {
      for (const seal of seals) {
        const log = currentLogOf(seal, start, reader, () => this.metadata()?.readBy('raw'));
        if (log) return { seal, log };
      }
      return null;
    });
    // On a mounted volume, the blocks of a segment that has been freed come from where they were moved, or not at all.
    return sealed &&
      !reader.isReclaimed({ start: sealed.seal.start, header: { blocks: sealed.seal.sums.length } })
      ? sealed
      : null;
  }
}
