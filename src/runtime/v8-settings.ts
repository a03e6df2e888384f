// V8's defaults suit a long-lived server. These are the program's; the library leaves its host's alone.
import { setFlagsFromString } from 'node:v8';
import { lastingFlags } from '../../lib/base/threads/start.js';

/** The young generation would grow to 48 MiB. Kept small, it saves fsck a quarter of its memory and a tenth of its time. */
export function limitYoungGarbage(): void {
  const flag = '--semi-space-growth-factor=1';
  setFlagsFromString(flag);
  lastingFlags.push(flag);
}

/** V8 lets garbage grow to several times what is live. This saves mkfs of 700,000 files a quarter of its memory. */
export function limitOldGarbage(): void {
  setFlagsFromString('--heap-growing-percent=30');
}
