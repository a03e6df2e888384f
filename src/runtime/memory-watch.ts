// When its heap is full, V8 ends the process with a trace, and when its cgroup is, Linux kills it.
// This gives a task the chance to stop first.
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { LfsError } from '../../lib/base/errors.js';
import { formatSize, MIB } from '../../lib/base/units.js';
import { machineMemory } from '../../lib/base/memory/bound.js';
import { forgoThreads } from '../../lib/base/threads/start.js';

/** The part of V8's limit that is usually set aside for new objects. */
const YOUNG_BYTES = 48 * MIB;
/** Garbage counts until it is collected. The gap between the two keeps those collections rare. */
const [SUSPECT_SHARE, FULL_SHARE] = [0.92, 0.87];
const INTERVAL_MS = 40;
const OFTEN_BYTES = 5 * MIB;
/** These are shares of the bound on the whole process. */
const [WARY_SHARE, GARBAGE_SHARE] = [0.8, 0.04];
/** Stopping takes a little memory too. */
const MACHINE_SHARE = 0.95;
/** What the process takes outside V8's books. */
const NODE_BYTES = 48 * MIB;

/** With less, the tables have better use for the memory than helper threads. */
const THREADED_BYTES = 192 * MIB;

/** V8 tells only the sum of its limits. */
function limit(): number {
  const options = [process.env.NODE_OPTIONS, ...process.execArgv].join(' ');
  const given = Number([...options.matchAll(/--max.old.space.size=(\d+)/g)].at(-1)?.[1]) * MIB;
  const sum = getHeapStatistics().heap_size_limit;
  return given || Math.max(sum - YOUNG_BYTES, 0.85 * sum);
}

const usedShare = (): number => getHeapStatistics().used_heap_size / limit();

function bytesInUse(): number {
  const { used_heap_size: heap, external_memory: external } = getHeapStatistics();
  return heap + external;
}

function residentBytes(): number {
  try {
    return process.memoryUsage.rss();
  } catch {
    // A rescue system may not have mounted /proc.
    return NODE_BYTES + bytesInUse();
  }
}

function collectGarbage(): void {
  setFlagsFromString('--expose-gc');
  // The build runs commands with V8's flags frozen.
  (runInNewContext('globalThis.gc') as (() => void) | undefined)?.();
}

function checkHeap(): LfsError | undefined {
  if (usedShare() < SUSPECT_SHARE) return undefined;
  collectGarbage();
  if (usedShare() <= FULL_SHARE) return undefined;
  const advice = `Run it again with NODE_OPTIONS=--max-old-space-size=${Math.round((2 * limit()) / MIB)}, or more.`;
  return new LfsError(
    'no-memory',
    `this needs more than the ${formatSize(limit())} of memory that Node allows it`,
    advice,
  );
}

/** For work that is to stay small though nothing bounds it. V8 would let freed buffers gather for much longer. */
export function collectOften(): void {
  let kept = bytesInUse();
  setInterval(() => {
    if (bytesInUse() < kept + Math.max(OFTEN_BYTES, kept / 8)) return;
    collectGarbage();
    kept = bytesInUse();
  }, INTERVAL_MS).unref();
}

/** V8 knows nothing of the bound, so near it garbage is collected each time that a little has gathered. */
class ProcessWatch {
  private bound?: number;
  private collectedAt = 0;

  constructor(private readonly given: number | undefined) {}

  check(): LfsError | undefined {
    const bound = (this.bound ??= this.given ?? MACHINE_SHARE * machineMemory());
    const resident = residentBytes();
    if (
      resident < WARY_SHARE * bound ||
      (resident < bound && bytesInUse() < this.collectedAt + GARBAGE_SHARE * bound)
    )
      return undefined;
    collectGarbage();
    this.collectedAt = bytesInUse();
    // Freed pages go back to the system a little later, so what is in use has a say too.
    if (residentBytes() < bound || NODE_BYTES + bytesInUse() < WARY_SHARE * bound) return undefined;
    return new LfsError(
      'no-memory',
      `this needs more than the ${formatSize(bound)} of memory that ${this.given ? 'it was allowed' : 'there is'}`,
      this.given
        ? `Run it again with --memory ${Math.ceil((2 * bound) / MIB)}M.`
        : 'Use a machine or a cgroup with more.',
    );
  }
}

/** Cancels `work` through `controller` if memory runs short of `bound` or of what there is. It looks whenever `work` pauses. */
export async function watchingMemory<T>(
  controller: AbortController,
  bound: number | undefined,
  work: () => Promise<T>,
): Promise<T> {
  if ((bound ?? machineMemory()) < THREADED_BYTES) forgoThreads();
  const watch = new ProcessWatch(bound);
  let shortage: LfsError | undefined;
  const timer = setInterval(() => {
    if (controller.signal.aborted) return;
    shortage = checkHeap() ?? watch.check();
    if (shortage) controller.abort(shortage);
  }, INTERVAL_MS).unref();
  try {
    return await work();
  } catch (error) {
    throw shortage && error instanceof LfsError && error.code === 'cancelled'
      ? shortage.withOutcome(error.outcome)
      : error;
  } finally {
    clearInterval(timer);
  }
}
