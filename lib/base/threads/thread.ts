import { readFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import type { MessagePort, Worker } from 'node:worker_threads';
import { exitGate } from './exit-gate.js';

/** Each thread reserves about half a GiB of addresses, and failing to get them ends the whole process. */
const MIN_ADDRESS_SPACE = 8 * 2 ** 30;
/** A helper keeps next to nothing, yet V8 would let this grow to 48. */
const YOUNG_GENERATION_MIB = 3;
let hasAddresses: boolean | undefined;

export function canStartHelpers(): boolean {
  try {
    hasAddresses ??= !(
      Number(/^Max address space +(\d+)/m.exec(readFileSync('/proc/self/limits', 'latin1'))?.[1]) <
      MIN_ADDRESS_SPACE
    );
  } catch {
    hasAddresses = true;
  }
  return hasAddresses;
}

/**
 * Starts a helper that talks through shared memory. It may never come up, so its owner must be able to do
 * the work alone, and wait only for what the helper has already taken on.
 */
export function startHelper(module: URL, data: object, transferList: MessagePort[] = []): Worker | undefined {
  if (!canStartHelpers()) return undefined;
  try {
    const threads = createRequire(import.meta.url)(
      'node:worker_threads',
    ) as typeof import('node:worker_threads');
    const helper = new threads.Worker(module, {
      workerData: { ...data, gate: exitGate() },
      transferList,
      execArgv: [],
      resourceLimits: { maxYoungGenerationSizeMb: YOUNG_GENERATION_MIB },
    });
    helper.on('error', () => {}).unref();
    return helper;
  } catch {
    // Threads may be forbidden, or memory short.
    return undefined;
  }
}

export function shared<View>(
  View: { new (buffer: SharedArrayBuffer): View; BYTES_PER_ELEMENT: number },
  length: number,
): View {
  return new View(new SharedArrayBuffer(length * View.BYTES_PER_ELEMENT));
}
