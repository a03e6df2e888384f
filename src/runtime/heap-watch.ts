// When its heap is full, V8 ends the process with a trace. This gives a task the chance to stop first.
import { getHeapStatistics, setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { LfsError } from '../../lib/base/errors.js';
import { formatSize, MIB } from '../../lib/base/units.js';

/** The part of V8's limit that is usually set aside for new objects. */
const YOUNG_BYTES = 48 * MIB;
/** Garbage counts until it is collected. The gap between the two keeps those collections rare. */
const [SUSPECT_SHARE, FULL_SHARE] = [0.92, 0.87];
const INTERVAL_MS = 40;

/** V8 tells only the sum of its limits. */
function limit(): number {
  const options = [process.env.NODE_OPTIONS, ...process.execArgv].join(' ');
  const given = Number([...options.matchAll(/--max.old.space.size=(\d+)/g)].at(-1)?.[1]) * MIB;
  const sum = getHeapStatistics().heap_size_limit;
  return given || Math.max(sum - YOUNG_BYTES, 0.85 * sum);
}

const usedShare = (): number => getHeapStatistics().used_heap_size / limit();

function isFull(): boolean {
  if (usedShare() < SUSPECT_SHARE) return false;
  setFlagsFromString('--expose-gc');
  (runInNewContext('gc') as () => void)();
  return usedShare() > FULL_SHARE;
}

function outOfMemory(cancellation: LfsError): LfsError {
  const advice = `Run it again with NODE_OPTIONS=--max-old-space-size=${Math.round((2 * limit()) / MIB)}, or more.`;
  return new LfsError(
    'no-memory',
    `this needs more than the ${formatSize(limit())} of memory that Node allows it`,
    advice,
  ).withOutcome(cancellation.outcome);
}

/** Cancels `work` through `controller` if memory runs short. It looks whenever `work` pauses. */
export async function watchingHeap<T>(controller: AbortController, work: () => Promise<T>): Promise<T> {
  let ranShort = false;
  const timer = setInterval(() => {
    if (!controller.signal.aborted && (ranShort = isFull())) controller.abort();
  }, INTERVAL_MS).unref();
  try {
    return await work();
  } catch (error) {
    throw ranShort && error instanceof LfsError && error.code === 'cancelled' ? outOfMemory(error) : error;
  } finally {
    clearInterval(timer);
  }
}
