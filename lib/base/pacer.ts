import { setImmediate } from 'node:timers/promises';
import { LfsError } from './errors.js';

export interface Progress {
  bytes: number;
  entries: number;
  /** Absent when it is not known in advance. */
  totalBytes?: number;
}

export interface TaskOptions {
  signal?: AbortSignal;
  onProgress?: (progress: Readonly<Progress>) => void;
}

const SLICE_MS = 50;

/** I/O here is synchronous for speed, so long work must pause for signals and progress to get through. */
export class Pacer implements Progress {
  bytes = 0;
  entries = 0;
  totalBytes?: number;
  private deadline = performance.now() + SLICE_MS;

  constructor(private readonly options: TaskOptions = {}) {}

  get due(): boolean {
    return performance.now() >= this.deadline;
  }

  async pause(): Promise<void> {
    this.options.onProgress?.({ bytes: this.bytes, entries: this.entries, totalBytes: this.totalBytes });
    await setImmediate();
    if (this.options.signal?.aborted) throw cancelled();
    this.deadline = performance.now() + SLICE_MS;
  }

  /** The last chance to cancel. Two turns, since signals are polled only once in each. */
  async settle(): Promise<void> {
    await setImmediate();
    await this.pause();
  }
}

export function cancelled(): LfsError {
  return new LfsError('cancelled', 'interrupted before the work was complete', 'Run the command again.');
}
