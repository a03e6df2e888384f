import { closeSync } from 'node:fs';
import { copyPadded } from '../../base/bytes.js';
import { systemError } from '../../base/errors.js';
import { startHelper } from '../../base/threads/thread.js';
import { Control, makeRing, SLOT_BYTES, SLOTS, type WriteRing } from './write-ring.js';

const ON_LOAN = Infinity;

/**
 * Hands writes, in order, to a second thread. After a failure every call throws it, until `drainAndReset` has:
 * the first to hear may be a reader that takes it for a bad sector, and goes on.
 */
export class WriteBehind {
  private readonly ring: WriteRing;
  /** For each slot, how many writes must be done before it is free. */
  private readonly freeAfter = new Array<number>(SLOTS).fill(0);
  private queued = 0;

  /** It closes `directFd`. */
  constructor(fd: number, directFd?: number) {
    this.ring = makeRing(fd, directFd);
    startHelper(new URL('./writer-thread.cjs', import.meta.url), this.ring);
  }

  get ready(): boolean {
    return Atomics.load(this.ring.control, Control.READY) === 1;
  }

  /** A slot to fill. A borrower that fails never brings it back, so the last one is not lent. */
  lend(length: number): Buffer<SharedArrayBuffer> | undefined {
    if (length > SLOT_BYTES || this.freeAfter.filter((count) => count !== ON_LOAN).length < 2)
      return undefined;
    const slot = this.awaitSlot();
    this.freeAfter[slot] = ON_LOAN;
    return Buffer.from(this.ring.data, slot * SLOT_BYTES, length);
  }

  write(data: Buffer, offset: number): void {
    if (data.buffer === this.ring.data) return this.submit(data.byteOffset, offset, data.length);
    for (let at = 0; at < data.length; at += SLOT_BYTES) {
      const part = data.subarray(at, at + SLOT_BYTES);
      const start = this.awaitSlot() * SLOT_BYTES;
      copyPadded(part, Buffer.from(this.ring.data, start, part.length));
      this.submit(start, offset + at, part.length);
    }
  }

  /** Waits if any queued write touches the range. */
  settle(offset: number, length: number): void {
    const { control, offsets, lengths } = this.ring;
    for (let index = Atomics.load(control, Control.DONE); index < this.queued; index++) {
      const start = offsets[index % SLOTS]!;
      if (start < offset + length && offset < start + lengths[index % SLOTS]!) return this.drain();
    }
    this.throwIfFailed();
  }

  throwIfFailed(): void {
    const errno = Atomics.load(this.ring.control, Control.ERRNO);
    if (errno !== 0) throw systemError(errno);
  }

  drain(): void {
    this.waitUntilDone(this.queued);
    this.throwIfFailed();
  }

  drainAndReset(): void {
    this.waitUntilDone(this.queued);
    const errno = Atomics.exchange(this.ring.control, Control.ERRNO, 0);
    if (errno !== 0) throw systemError(errno);
  }

  /** The thread no longer touches the file once this returns. */
  close(): void {
    this.waitUntilDone(this.queued);
    this.enqueue(0, 0, 0);
    if (this.ring.directFd !== undefined) closeSync(this.ring.directFd);
  }

  private awaitSlot(): number {
    const soonest = Math.min(...this.freeAfter);
    this.waitUntilDone(soonest);
    return this.freeAfter.indexOf(soonest);
  }

  /** No more writes can be queued than there are slots, since each has its own. */
  private submit(start: number, offset: number, length: number): void {
    this.throwIfFailed();
    this.enqueue(start, offset, length);
    this.freeAfter[Math.floor(start / SLOT_BYTES)] = this.queued;
  }

  private enqueue(start: number, offset: number, length: number): void {
    const { control, starts, offsets, lengths } = this.ring;
    starts[this.queued % SLOTS] = start;
    offsets[this.queued % SLOTS] = offset;
    lengths[this.queued % SLOTS] = length;
    Atomics.store(control, Control.QUEUED, ++this.queued);
    Atomics.notify(control, Control.QUEUED);
  }

  private waitUntilDone(count: number): void {
    const { control } = this.ring;
    for (let done; (done = Atomics.load(control, Control.DONE)) < count;)
      Atomics.wait(control, Control.DONE, done);
  }
}
