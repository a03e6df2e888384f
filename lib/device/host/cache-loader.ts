// Fills the host's cache ahead of planned reads. Keeping the blocks there, and not in this process, means that they can never be stale.
import { readSync } from 'node:fs';
import { PAGE, readBuffer, readFully } from '../../base/bytes.js';
import { MIB } from '../../base/units.js';

/** A read from the host's cache takes a few microseconds, and one from the fastest disk several times this. */
const CACHED_MS = 0.025;
const CACHED_BYTES_PER_MS = MIB;
/** Any read may be held up by chance. The medium counts as slow once slow reads have outweighed the quick ones this far. */
const SLOW_SCORE = 6;
const QUICK_WEIGHT = 1 / 16;

export class CacheLoader {
  private score = 0;
  private hasFailed = false;
  private scratch?: Buffer;
  /** The page at which a load failed, until the read that it was meant for has been told. */
  private failure?: { page: number; error: unknown };

  constructor(private readonly fd: number) {}

  /** Whether reads wait for the medium. A disk that has failed a read is asked for nothing ahead of time. */
  get isSlow(): boolean {
    return this.score >= SLOW_SCORE && !this.hasFailed;
  }

  /** Reads until `into` is full or the file ends, notes how that went, and returns the count. */
  read(into: Buffer, offset: number): number {
    const { length } = into;
    const { failure } = this;
    if (failure && failure.page < offset + length && offset < failure.page + PAGE) {
      this.failure = undefined;
      throw failure.error;
    }
    const began = this.score < SLOW_SCORE ? performance.now() : undefined;
    try {
      return readFully(this.fd, into, offset);
    } catch (error) {
      this.hasFailed = true;
      throw error;
    } finally {
      if (began !== undefined) this.noteTime(performance.now() - began, length);
    }
  }

  /** It never throws. A failure is kept for the next read of that place, so that the disk need not try it again. */
  load(offset: number, length: number): void {
    const scratch = (this.scratch ??= readBuffer(MIB));
    for (let at = offset, count = 1; at < offset + length && count > 0 && !this.hasFailed; at += count) {
      try {
        count = readSync(this.fd, scratch, 0, Math.min(scratch.length, offset + length - at), at);
      } catch (error) {
        this.hasFailed = true;
        this.failure = { page: at - (at % PAGE), error };
      }
    }
  }

  expectSlowReads(): void {
    this.score = SLOW_SCORE;
  }

  /** A write may heal a bad sector. */
  forgetFailure(): void {
    this.failure = undefined;
  }

  private noteTime(elapsed: number, length: number): void {
    const hasWaited = elapsed > CACHED_MS + length / CACHED_BYTES_PER_MS;
    this.score = hasWaited ? this.score + 1 : Math.max(0, this.score - QUICK_WEIGHT);
  }
}
