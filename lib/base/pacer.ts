import { setImmediate } from 'node:timers/promises';
import { LfsError } from './errors.js';

export interface Progress {
  bytes: number;
  entries: number;
  /** Absent when it is not known in advance. */
  totalBytes?: number;
  /** The part of the work that is under way, where there are several. */
  stage?: string;
  /** How much of that is done, from 0 to 1. Absent when it is not known. */
  share?: number;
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
  /** In the units that `begin` was given. */
  done = 0;
  stage?: string;
  private total = 0;
  private deadline = performance.now() + SLICE_MS;

  constructor(private readonly options: TaskOptions = {}) {}

  get due(): boolean {
    return performance.now() >= this.deadline;
  }

  begin(stage: string, total = 0): void {
    [this.stage, this.total, this.done] = [stage, total, 0];
    [this.bytes, this.totalBytes] = [0, undefined];
  }

  async pause(): Promise<void> {
    const { bytes, entries, totalBytes, stage, done, total } = this;
    const share = total > 0 ? { share: Math.min(1, done / total) } : {};
    this.options.onProgress?.({ bytes, entries, totalBytes, ...(stage && { stage }), ...share });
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
