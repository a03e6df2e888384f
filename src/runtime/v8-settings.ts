// V8's defaults suit a long-lived server. These are the program's; the library leaves its host's alone.
import { setFlagsFromString } from 'node:v8';

/** The young generation would grow to 48 MiB or more. Kept small, it also stays in the processor's cache. */
export function limitYoungGarbage(): void {
  const limit = (): void => setFlagsFromString('--semi-space-growth-factor=1');
  limit();
  // V8 puts it back whenever a thread starts.
  process.on('worker', (worker) => worker.once('online', limit));
}

/** With much memory to hand, V8 lets garbage grow to several times what is live. Only long work minds. */
export function limitOldGarbage(): void {
  setFlagsFromString('--heap-growing-percent=30');
}

/** In a command that lasts a second, compiling is a third of all the work, and most of that is inlined code. */
export function limitInlining(): void {
  setFlagsFromString('--max-inlined-bytecode-size-cumulative=100');
}
