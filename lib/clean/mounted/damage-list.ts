// The damaged segments that a watch has met. Each is reported once, and tried again from time to time, since a scrub may have
// mended it, or its damaged blocks may have died.
import type { CleanResult } from '../clean.js';
import type { RunningCensus } from './running-census.js';

/** The pause before they are tried again doubles from one to the other, and starts afresh when another is found. */
const RETRY_MS = { least: 5000, most: 3_600_000 };

/** It stays the same until the segment is freed. */
function useOf(census: RunningCensus, segment: number): string | undefined {
  const usage = census.tallyOf(segment)?.usage;
  return usage && `${usage.modified} ${usage.blocks}`;
}

export class DamageList {
  /** The segments that the cleaner leaves alone for now, and why. It adds those that it finds. */
  readonly skipped = new Map<number, string>();
  private readonly reported = new Map<number, { reason: string; use?: string }>();
  private pause = RETRY_MS.least;
  private due = Infinity;

  constructor(private readonly onDamage: (segment: number, reason: string) => void) {}

  get isRetryDue(): boolean {
    return performance.now() > this.due;
  }

  /** Whether the damage has outlasted so many tries that they are now far apart. */
  get isLasting(): boolean {
    return this.pause === RETRY_MS.most;
  }

  /** Those that have been reported, and not freed since. */
  get left(): CleanResult['damaged'] {
    return Array.from(this.reported, ([segment, { reason }]) => ({ segment, reason }));
  }

  retry(): void {
    this.skipped.clear();
    this.pause = Math.min(RETRY_MS.most, 2 * this.pause);
    this.due = Infinity;
  }

  /** After a round, whose census is given. */
  report(census: RunningCensus): void {
    const { reported, skipped } = this;
    for (const [segment, { use }] of reported) {
      if (use === useOf(census, segment)) continue;
      reported.delete(segment);
      skipped.delete(segment);
    }
    for (const [segment, reason] of skipped) {
      if (!reported.has(segment)) {
        this.onDamage(segment, reason);
        this.pause = RETRY_MS.least;
      }
      reported.set(segment, { reason, use: useOf(census, segment) });
      this.due = Math.min(this.due, performance.now() + this.pause);
    }
  }
}
