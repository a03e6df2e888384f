// Works out damaged logs again, and remembers the results. What it mends shows in its reader, and is written nowhere.
import { formatRanges } from '../base/units.js';
import type { LenientDevice } from '../device/lenient-device.js';
import { SummaryHeader } from '../format/summary.js';
import { wasErased } from '../log/follow.js';
import { type Log, logEnd, type LogReader } from '../log/log-reader.js';
import type { EvidenceSource, LogExtent, Restoration, RestoreAids } from './sources.js';

export function describeBlocks(addresses: Iterable<number>): string {
  const sorted = [...addresses].sort((left, right) => left - right);
  return sorted.length === 1 ? `block ${sorted[0]} is` : `blocks ${formatRanges(sorted)} are`;
}

export interface RestorerSettings {
  /** They are asked in order. */
  sources: readonly EvidenceSource[];
  /** A log that was never committed is torn, not damaged, and must not be made whole. */
  mayBeCommitted(start: number, sequence: number): boolean;
  onRestored(restoration: Restoration): void;
}

export class Restorer {
  private readonly byStart = new Map<number, Restoration>();
  private readonly inOrder: Restoration[] = [];
  /** The starts of the logs of which nothing could be made. */
  private readonly hopeless = new Set<number>();
  /** The sequence numbers with which each log has been sought in vain. Another use of its segment may yet be found. */
  private readonly refused = new Map<number, Set<number>>();
  private readonly aids: RestoreAids;

  /** `reader` reads from `device`. */
  constructor(
    private readonly device: LenientDevice,
    private readonly reader: LogReader,
    private readonly settings: RestorerSettings,
  ) {
    const { blockSize } = reader.geometry;
    this.aids = {
      reader,
      isUnreadable: (address) => device.lacks(address * blockSize, blockSize),
      *offers(address, log) {
        for (const source of settings.sources) yield* source.offers?.(reader, address, log) ?? [];
      },
    };
  }

  /** In the order in which they were made. */
  get all(): readonly Restoration[] {
    return this.inOrder;
  }

  /** Whether any source is another copy of the volume. */
  get canBorrow(): boolean {
    return this.settings.sources.some((source) => source.offers);
  }

  /** The restoration of the log at `start`, if one has been made. */
  at(start: number): Restoration | undefined {
    return this.byStart.get(start);
  }

  /** For a log that is known to be damaged. With `sequence`, it has to be of that use of its segment. */
  restore(start: number, sequence?: number): Restoration | undefined {
    const known = this.at(start);
    if (known) return sequence === undefined || sequence === this.sequenceOf(known) ? known : undefined;
    // Once a caller has said which use of the segment is the right one, a caller that does not know gets no other.
    const refused = this.refused.get(start);
    if (this.hopeless.has(start) || (refused && (sequence === undefined || refused.has(sequence))))
      return undefined;
    let found: Restoration | undefined;
    for (const source of this.settings.sources) {
      // An outside seal spans several logs, and may mend what the seal of a short log cannot.
      const other = found?.wrong.size === 0 ? undefined : source.restore?.(start, this.aids, sequence);
      if (other && other.wrong.size < (found?.wrong.size ?? Infinity)) found = other;
    }
    for (const source of this.settings.sources) found = source.amend?.(start, this.aids, found) ?? found;
    if (found && this.isWanted(found, sequence)) this.adopt(found);
    else if (sequence === undefined) this.hopeless.add(start);
    else this.refused.set(start, (refused ?? new Set<number>()).add(sequence));
    return this.at(start);
  }

  /** Like `restore`, but it says whether that has just changed what the reader shows of the log. */
  mend(start: number): boolean {
    return !this.at(start) && Boolean(this.restore(start)?.mends.size);
  }

  /** The logs that the sources know a segment to have, even where their summaries are destroyed. */
  knownLogsIn(segment: number): LogExtent[] {
    return this.settings.sources.flatMap((source) => source.logsIn?.(segment) ?? []);
  }

  /** For a caller whose sources have learnt more, so that a log which they could not restore is tried again. */
  forgetFailures(): void {
    this.hopeless.clear();
    this.refused.clear();
  }

  adopt(restoration: Restoration): void {
    this.byStart.set(restoration.start, restoration);
    this.inOrder.push(restoration);
    for (const [address, data] of restoration.mends)
      this.device.defects.mend(address * this.reader.geometry.blockSize, data);
    this.settings.onRestored(restoration);
  }

  /** The logs within the first `blocks` of a segment, with their summaries mended where need be. */
  writtenLogsOf(segment: number, blocks: number): Log[] {
    const { reader } = this;
    const first = reader.geometry.segmentStart(segment);
    for (;;) {
      const logs = reader.writtenLogsOf(segment, blocks);
      const end = logs.length > 0 ? logEnd(logs.at(-1)!) : first;
      const broken = logs.find((log) => !reader.summaryIsIntact(log))?.start ?? end;
      const hasChanged = broken < first + blocks && this.mend(broken);
      if (!hasChanged) return logs;
    }
  }

  private isWanted(found: Restoration, sequence: number | undefined): boolean {
    const own = this.sequenceOf(found);
    if (own === undefined || own !== (sequence ?? own)) return false;
    const { mayBeCommitted, sources } = this.settings;
    const isCommitted =
      mayBeCommitted(found.start, own) || sources.some((source) => source.showsCommitted?.(found.start));
    return isCommitted && !wasErased(this.reader, found.start);
  }

  private sequenceOf({ start, summary, mends }: Restoration): number | undefined {
    const mended = mends.get(start);
    if (summary) return summary.sequence;
    return mended ? SummaryHeader.decode(mended).sequence : this.reader.logAt(start)?.header.sequence;
  }
}
