// Which file the simulator writes next.
import { seeded } from './random.js';

/** Each leads from a random fraction to a position among the files, hottest first. */
export const WORKLOADS = {
  uniform: (fraction, files) => fraction * files,
  /** Nine writes in ten go to a tenth of the files. */
  'hot-cold': (fraction, files) => (fraction < 0.9 ? fraction / 9 : 0.1 + (fraction - 0.9) * 9) * files,
  /** The Nth hottest file is written in proportion to about 1/N. */
  zipf: (fraction, files) => (files + 1) ** fraction - 1,
} satisfies Record<string, (fraction: number, files: number) => number>;

export type Workload = keyof typeof WORKLOADS;

export function filePicker(workload: Workload, files: number, seed: number): () => number {
  const [position, random] = [WORKLOADS[workload], seeded(seed)];
  return () => Math.min(files - 1, Math.floor(position(random(), files)));
}
