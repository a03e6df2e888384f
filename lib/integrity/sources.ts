// What the judge can ask besides a log's own checksum. A new kind of evidence implements this, and nothing else changes.
import type { Seal } from '../format/seal.js';
import type { SummaryHeader } from '../format/summary.js';
import type { Log, LogReader } from '../log/log-reader.js';

/** The blocks that one log takes up. */
export interface LogExtent {
  start: number;
  end: number;
  /** Null if the log has no seal, and undefined until that has been looked up. */
  seal?: Seal | null;
}

/** What a damaged log held when it was written, as far as that could be worked out. */
export interface Restoration {
  start: number;
  end: number;
  seal?: Seal;
  /** Set if each block was held against a checksum of its own. It is the summary that those checksums were made with. */
  summary?: Pick<SummaryHeader, 'sequence' | 'summarySum'>;
  /** The right content of each block that was wrong or unreadable, by address. */
  mends: Map<number, Buffer>;
  /** The blocks that are still wrong. All others are right, except perhaps those of the seal itself. */
  wrong: ReadonlySet<number>;
  /** Whether another copy of the volume had a part in it. */
  isBorrowed: boolean;
  /** Whether its wrong blocks were wrong before a cleaner moved them here, so that its own checksum holds with them. */
  isLaundered?: boolean;
}

/** What a source may use while it restores a log. */
export interface RestoreAids {
  /** It shows zeros for what cannot be read. */
  reader: LogReader;
  isUnreadable(address: number): boolean;
  /** What all the sources have that may be this block. `log` is its summary, if that is intact. */
  offers(address: number, log: Log | undefined): Iterable<Buffer>;
}

/** Each source answers only the questions that it can. */
export interface EvidenceSource {
  /** The logs that it knows a segment to have, in order, even where their summaries are destroyed. */
  logsIn?(segment: number): LogExtent[];
  /** Whether it knows that the log at `start` was committed, whatever the superblocks say. */
  showsCommitted?(start: number): boolean;
  /** Whether it has a checksum for each block of a log. */
  covers?(log: LogExtent): boolean;
  /** Whether the blocks in `data`, read from `address` on, are as they were written. Undefined if it cannot tell. */
  checkBlocks?(data: Buffer, address: number, log: LogExtent): boolean | undefined;
  /** Works out what the damaged log at `start` held. With `sequence`, the log has to be of that use of its segment. */
  restore?(start: number, aids: RestoreAids, sequence?: number): Restoration | undefined;
  /** Whether it knows of wrong blocks in a log although the log's checksum may hold. */
  disputes?(log: Log): boolean;
  /** Adds those blocks to what `restore` of any source has `found`. */
  amend?(start: number, aids: RestoreAids, found: Restoration | undefined): Restoration | undefined;
  /** Candidates for the content of a block. One is taken only if a checksum then holds. */
  offers?(reader: LogReader, address: number, log: Log | undefined): Iterable<Buffer>;
  /** Whether a repair has found that the log fails and sums to `sum`, and has named the files that this may harm. */
  isRecordedFailure?(log: Log, sum: number): boolean;
}
