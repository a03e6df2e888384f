// The outside seals that a scrub has made, as a source of evidence.
import { Cache, cached } from '../base/cache.js';
import type { BlockDevice } from '../device/block-device.js';
import { LenientDevice } from '../device/lenient-device.js';
import { checksum } from '../format/checksum.js';
import { COLUMNS, placedLogs, placedRuns, type SegmentSeal } from '../format/own/segment-seal.js';
import { SummaryHeader } from '../format/summary.js';
import type { EvidenceSource, LogExtent, Restoration, RestoreAids } from '../integrity/sources.js';
import { type Log, logEnd, LogReader } from '../log/log-reader.js';
import type { Metadata } from '../metadata/metadata.js';
import { CACHED_SEALS, SealCatalog, type Sealed } from './catalog.js';
import type { SealDirectory, SealName } from './directory.js';
import { healLaundered } from './laundered-log.js';
import { matchOf } from './matching.js';
import type { Laundered } from './moves.js';
import { rebuildSegment, type Rebuilt } from './rebuild.js';

/** A block as the DAT has it. */
export interface VirtualBlock {
  pointer: number;
  address: number;
  /** The checkpoint that wrote it. */
  birth: number;
}

/** On a mounted volume, another log may have been written there since the block was found. */
const isOfLog = ({ summarySum }: Laundered, { header }: Log): boolean => header.summarySum === summarySum;

export class OutsideSeals implements EvidenceSource {
  readonly catalog: SealCatalog;
  /** By the path of the seal. The logs of a segment share its parity, so they are worked out together. */
  private readonly rebuilt = new Cache<string, Rebuilt>(CACHED_SEALS);
  /** By segment. */
  private readonly laundered = new Map<number, Laundered[]>();

  /** `SealCatalog` says what `metadata` and `superblockSequence` are for. */
  constructor(
    readonly directory: SealDirectory,
    device: BlockDevice,
    metadata: () => Metadata | undefined,
    superblockSequence = Infinity,
  ) {
    const lenient = device instanceof LenientDevice ? device : new LenientDevice(device);
    const reader = new LogReader(lenient, directory.geometry);
    this.catalog = new SealCatalog(directory, reader, metadata, superblockSequence);
  }

  /** From now on, these blocks count as wrong. */
  dispute(blocks: readonly Laundered[]): void {
    for (const block of blocks)
      cached(this.laundered, this.directory.geometry.segmentOf(block.address), () => []).push(block);
  }

  logsIn(segment: number): LogExtent[] {
    const starts = new Set(
      this.catalog
        .sealsOf(segment)
        .flatMap(placedLogs)
        .map(({ start }) => start),
    );
    return [...starts]
      .sort((left, right) => left - right)
      .flatMap((start) => this.catalog.sealedLogAt(start) ?? [])
      .map(({ log }) => ({ start: log.start, end: log.start + log.blocks }));
  }

  /** Whether this very log was sealed. A scrub seals a segment only once a checkpoint has been committed after it. */
  hasSealed({ start, header }: Log): boolean {
    const { log } = this.catalog.sealedLogAt(start) ?? {};
    return log?.summarySum === header.summarySum && log.dataSum === header.dataSum;
  }

  showsCommitted(start: number): boolean {
    const { seal, log } = this.catalog.sealedLogAt(start) ?? {};
    if (!seal || !log) return false;
    return matchOf(this.catalog.reader, log) === 'same' || this.catalog.history.provenUntil >= seal.sequence;
  }

  /**
   * Whether `data` is what a virtual block held when it was sealed, or undefined if no seal has that block in that place. A
   * match needs no summary, and no proof that the seal is of the segment's present use: a seal of another use has other
   * blocks there, and one of another history has other bytes. So only a match is certain.
   */
  checkVirtualBlock({ pointer, address, birth }: VirtualBlock, data: Buffer): boolean | undefined {
    const hasBlock = (seal: SegmentSeal): boolean => {
      const run = placedRuns(seal).find(
        (each) => address >= each.address && address < each.address + each.count,
      );
      if (!run || run.pointer - run.address !== pointer - address || birth > seal.lastCno) return false;
      // Summaries give no checkpoint to the blocks of the cpfile and the sufile.
      return run.cno === 0 || run.cno === birth >>> 0;
    };
    const seal = this.catalog.sealsOf(this.directory.geometry.segmentOf(address)).find(hasBlock);
    if (!seal) return undefined;
    return (
      seal.sums[address - seal.start] === checksum(0, data) &&
      this.launderedIn(address, address + 1).length === 0
    );
  }

  checkBlocks(data: Buffer, address: number, { start, end }: LogExtent): boolean | undefined {
    const { blockSize } = this.directory.geometry;
    const count = data.length / blockSize;
    const { seal, log } = this.catalog.sealedLogAt(start) ?? {};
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
    return this.catalog.sealedLogAt(start) !== null;
  }

  restore(start: number, aids: RestoreAids): Restoration | undefined {
    const { seal, log } = this.catalog.sealedLogAt(start) ?? {};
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
   * the volume that was written just as ours was. That is ruled out by a later log, of a later time, that both have. Failing
   * that, and unless the two are known to differ, blocks in one stretch with the summary are taken to have been hit with it.
   */
  private isSurelyRot({ start, mends, wrong }: Restoration, { seal, log }: Sealed): boolean {
    if (SummaryHeader.decode(this.catalog.reader.readBlock(start)).dataSum === log.dataSum) return true;
    const { provenUntil, provenTime, foreign } = this.catalog.history;
    if (seal.sequence > provenUntil && foreign.length > 0) return false;
    const isWithSummary = (address: number): boolean =>
      address === start || (address < start + COLUMNS && (mends.has(address - 1) || wrong.has(address - 1)));
    if ([...mends.keys()].every(isWithSummary)) return true;
    if (seal.sequence > provenUntil) return false;
    const summary = mends.get(start);
    return summary
      ? provenTime > SummaryHeader.decode(summary).created
      : seal.sequence < this.catalog.settledSequence;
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
}
