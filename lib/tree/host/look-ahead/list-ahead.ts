// A second thread lists a large tree from its end while the walk goes from its start, until they meet.
import { MessageChannel, type MessagePort, receiveMessageOnPort } from 'node:worker_threads';
import { canStartHelpers, shared, startHelper } from '../../../base/threads/thread.js';
import { HostStat, STAT_WORDS } from '../stat.js';

/** With fewer entries than this, a thread costs more than it saves. */
const WORTHWHILE_ENTRIES = 2000;
const MAX_ENTRIES = 200_000;
/** A walk that is this slow is copying, and should not do that by old listings. */
const GOOD_FOR_MS = 10_000;

export interface ListerSetup {
  root: string;
  /** What it must not look at. */
  globs: readonly string[];
  port: MessagePort;
  /** An entry that was not looked at, or could not be, has only zeros. */
  stats: Uint32Array;
  /** Becomes 1 when the helper is to end. */
  stop: Int32Array;
}

/** The names have slashes between them, and `first` is the place of the first in `stats`. */
export type ListedDirectory = [path: string, names: string, first: number];

export interface EarlyListing {
  names: string[];
  statAt(index: number): HostStat | undefined;
}

export class ListAhead {
  private readonly listed = new Map<string, ListedDirectory>();
  private helper?: Pick<ListerSetup, 'port' | 'stats' | 'stop'>;
  private entries = 0;
  private deadline = Infinity;

  constructor(
    private readonly root: string,
    private readonly globs: readonly string[] = [],
  ) {}

  get isFresh(): boolean {
    return performance.now() <= this.deadline;
  }

  /** Told of each directory that the walk had to list by itself. */
  count(entries: number): void {
    if ((this.entries += entries) < WORTHWHILE_ENTRIES || this.deadline < Infinity || !canStartHelpers())
      return;
    const { port1, port2 } = new MessageChannel();
    const memory = { stats: shared(Uint32Array, MAX_ENTRIES * STAT_WORDS), stop: shared(Int32Array, 1) };
    const setup: ListerSetup = { root: this.root, globs: this.globs, port: port2, ...memory };
    startHelper(new URL('./lister-thread.cjs', import.meta.url), setup, [port2]);
    this.helper = { port: port1, ...memory };
    this.deadline = performance.now() + GOOD_FOR_MS;
  }

  /** Each listing is given once. */
  take(path: string): EarlyListing | undefined {
    if (!this.isFresh) this.close();
    if (!this.helper) return undefined;
    const { port, stats, stop } = this.helper;
    for (let next; (next = receiveMessageOnPort(port)?.message as ListedDirectory | undefined);)
      this.listed.set(next[0], next);
    const [, names, first = 0] = this.listed.get(path) ?? [];
    if (names === undefined) return undefined;
    this.listed.delete(path);
    // A directory is sent after all that is under it, so the walk has passed whatever the helper has left.
    Atomics.store(stop, 0, 1);
    return {
      names: names === '' ? [] : names.split('/'),
      statAt(index) {
        const stat = new HostStat(stats, (first + index) * STAT_WORDS);
        return stat.mode === 0 ? undefined : stat;
      },
    };
  }

  close(): void {
    if (this.helper) Atomics.store(this.helper.stop, 0, 1);
    this.helper?.port.close();
    this.helper = undefined;
    this.deadline = 0;
    this.listed.clear();
  }
}
