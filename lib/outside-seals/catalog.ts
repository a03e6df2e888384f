// The seals of a directory, read on demand and paired with the logs that the device has.
import { Cache, cached } from '../base/cache.js';
import { placedLogs, type SegmentSeal } from '../format/own/segment-seal.js';
import type { Log, LogReader } from '../log/log-reader.js';
import type { Metadata } from '../metadata/metadata.js';
import type { SealDirectory, SealName } from './directory.js';
import { type SealHistory, traceHistory } from './history.js';
import { currentLogOf, type PlacedLog, type Witnesses } from './matching.js';

/** A cache holds up to twice as many. */
export const CACHED_SEALS = 32;

export interface Sealed {
  seal: SegmentSeal;
  log: PlacedLog;
}

/** The seals of a segment's uses, and which of them is of each log that has been asked about. */
interface SealedSegment {
  seals: SegmentSeal[];
  logs: Map<number, Sealed | null>;
}

export class SealCatalog {
  private segments = new Cache<number, SealedSegment>(CACHED_SEALS);
  private knownHistory?: SealHistory;
  private knownSettled?: number;

  /**
   * `metadata` gives the volume's files, if they are known yet. It is asked only about a log whose summary is destroyed.
   * `superblockSequence` is that of the log which a superblock names. No segment that was written since has been freed.
   */
  constructor(
    private readonly directory: SealDirectory,
    readonly reader: LogReader,
    private readonly metadata: () => Metadata | undefined,
    private readonly superblockSequence: number,
  ) {}

  get history(): SealHistory {
    return (this.knownHistory ??= traceHistory(this.directory, this.reader, Infinity));
  }

  /** The last sealed segment that was begun earlier than the log that proves the history. All before it are earlier too. */
  get settledSequence(): number {
    const { directory, reader, history } = this;
    const isEarlier = ({ segment, sequence }: SealName): boolean => {
      const log = sequence <= history.provenUntil && reader.logAt(directory.geometry.segmentStart(segment));
      if (!log || log.header.sequence !== sequence) return false;
      return log.header.created < history.provenTime && reader.summaryIsIntact(log);
    };
    return (this.knownSettled ??= directory.all().findLast(isEarlier)?.sequence ?? -1);
  }

  /** The seals of all of a segment's uses, present and past. */
  sealsOf(segment: number): SegmentSeal[] {
    return this.load(segment).seals;
  }

  /** The seal of the log that the volume has, or should have, at `start`. */
  sealedLogAt(start: number): Sealed | null {
    const { directory, reader } = this;
    const { seals, logs } = this.load(directory.geometry.segmentOf(start));
    const sealed = cached(logs, start, () => {
      const witnesses: Witnesses = {
        metadata: () => this.metadata()?.readBy('raw'),
        isUnfreed: ({ sequence }) =>
          sequence >= this.superblockSequence && sequence <= this.history.provenUntil,
        isStray: (log) => this.isSealedElsewhere(log),
      };
      for (const seal of seals) {
        const log = currentLogOf(seal, start, reader, witnesses);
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

  /** For a caller whose `metadata` has become better, and may now tell whose some seals are. */
  forgetMatches(): void {
    this.segments = new Cache(CACHED_SEALS);
  }

  private load(segment: number): SealedSegment {
    const { directory } = this;
    return cached(this.segments, segment, () => ({
      seals: directory
        .sequencesOf(segment)
        .flatMap((sequence) => directory.read({ segment, sequence }) ?? []),
      logs: new Map(),
    }));
  }

  private isSealedElsewhere({ start, header }: Log): boolean {
    const { directory } = this;
    return directory
      .all()
      .flatMap((name) => (name.sequence === header.sequence && directory.read(name)) || [])
      .flatMap(placedLogs)
      .some(
        (log) =>
          log.start !== start && log.summarySum === header.summarySum && log.dataSum === header.dataSum,
      );
  }
}
