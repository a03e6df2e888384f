// The kernels that the campaigns on a mounted volume run in.
import { homedir } from 'node:os';
import { join } from 'node:path';

/** Emulation is so slow that the writer and the cleaner, at their usual pace, would leave a command a fifth of the core. */
export const KERNELS = { 6.1: { machine: 'uml', slowness: 1 }, 6.12: { machine: 'qemu', slowness: 5 } };
export const QEMU_KERNEL = join(process.env.XDG_CACHE_HOME ?? join(homedir(), '.cache'), 'lfs-test-kernel');

/** What a guest's kernel logs when nothing is wrong. */
export const ROUTINE =
  /segctord starting|random: crng|hrtimer: interrupt|clocksource|tsc: |sched: RT throttling|^input: |^$/;
