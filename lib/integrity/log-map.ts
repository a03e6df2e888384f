// Which log a block lies in: by the summaries before it, or where those are damaged, by its seal.
import { Cache } from '../base/cache.js';
import { MIN_LOG_BLOCKS } from '../format/geometry.js';
import { logEnd, type LogReader } from '../log/log-reader.js';
import type { Restorer } from './restorer.js';
import { seekSeal } from './seals/find.js';
import type { LogExtent } from './sources.js';

/** The cache holds up to twice as many. */
const CACHED_SEGMENTS = 1024;

/** The logs of one segment, from its start to as far as they have been followed. */
interface Chain {
  logs: LogExtent[];
  sequence?: number;
  /** The blocks in which a seal has been sought in vain. */
  searched?: [from: number, to: number];
}

export class LogMap {
  private readonly chains = new Cache<number, Chain>(CACHED_SEGMENTS);
  private last?: LogExtent;

  constructor(
    private readonly reader: LogReader,
    private readonly restorer: Restorer,
  ) {}

  around(address: number): LogExtent | undefined {
    const { last } = this;
    if (!this.reader.geometry.holds(address)) return undefined;
    if (last && address >= last.start && address < last.end) return last;
    const chain = this.chainUpTo(address);
    const isInChain = address < (chain.logs.at(-1)?.end ?? 0);
    this.last = isInChain
      ? chain.logs.findLast(({ start }) => start <= address)
      : this.bySeal(address, chain);
    return this.last;
  }

  /** A summary that has been mended may give its log another end, and lead to further logs. */
  forgetSegmentOf(address: number): void {
    this.chains.delete(this.reader.geometry.segmentOf(address));
    this.last = undefined;
  }

  private chainUpTo(address: number): Chain {
    const { reader } = this;
    const { geometry } = reader;
    const segment = geometry.segmentOf(address);
    const chain = this.chains.get(segment) ?? { logs: [] };
    this.chains.set(segment, chain);
    const last = Math.min(address, geometry.segmentEnd(segment) - MIN_LOG_BLOCKS);
    for (let start = chain.logs.at(-1)?.end ?? geometry.segmentStart(segment); start <= last;) {
      const log = reader.logAt(start);
      chain.sequence ??= log?.header.sequence;
      if (!log || log.header.sequence !== chain.sequence) break;
      chain.logs.push({ start, end: logEnd(log), seal: undefined });
      start = logEnd(log);
    }
    return chain;
  }

  private bySeal(address: number, chain: Chain): LogExtent | undefined {
    const { reader, restorer } = this;
    const { geometry } = reader;
    const known = restorer.all.find(({ start, end }) => address >= start && address < end);
    if (known) return { start: known.start, end: known.end, seal: known.seal };
    if (chain.searched && address >= chain.searched[0] && address < chain.searched[1]) return undefined;
    const segment = geometry.segmentOf(address);
    const listed = restorer.knownLogsIn(segment).find(({ start, end }) => address >= start && address < end);
    if (listed) return listed;
    const seal = seekSeal(reader, address);
    const lastSound = chain.logs
      .flatMap(({ start }) => reader.logAt(start) ?? [])
      .findLast((log) => log.start !== seal?.header.start && reader.summaryIsIntact(log));
    const soundEnd = lastSound ? logEnd(lastSound) : geometry.segmentStart(segment);
    const start = seal?.header.start ?? soundEnd;
    // A seal that reaches back into sound logs is from an earlier use of the segment.
    const isWorthTrying = start <= address && start >= soundEnd && (seal || restorer.canBorrow);
    const found = isWorthTrying ? restorer.restore(start, lastSound?.header.sequence) : undefined;
    if (found && address < found.end) return { start, end: found.end, seal: found.seal };
    chain.searched = [address, seal && start > address ? start : geometry.segmentEnd(segment)];
    return undefined;
  }
}
