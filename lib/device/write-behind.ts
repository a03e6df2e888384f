import { systemError } from '../base/errors.js';
import { copyShared, startHelper } from '../base/thread.js';
import { Control, makeRing, SLOT_BYTES, SLOTS, type WriteRing } from './write-ring.js';

/** Hands writes, in order, to a second thread. A failure is thrown by the next call that waits for it. */
export class WriteBehind {
  private readonly ring: WriteRing;
  private queued = 0;

  constructor(fd: number) {
    this.ring = makeRing(fd);
    startHelper(new URL('./writer-thread.cjs', import.meta.url), this.ring);
  }

  get ready(): boolean {
    return Atomics.load(this.ring.control, Control.READY) === 1;
  }

  write(data: Buffer, offset: number): void {
    for (let at = 0; at < data.length; at += SLOT_BYTES) {
      this.waitUntilDone(this.queued - SLOTS + 1);
      if (Atomics.load(this.ring.control, Control.ERRNO) !== 0) this.drain();
      const part = data.subarray(at, at + SLOT_BYTES);
      copyShared(part, Buffer.from(this.ring.data.buffer, (this.queued % SLOTS) * SLOT_BYTES, part.length));
      this.submit(offset + at, part.length);
    }
  }

  /** Waits if any queued write touches the range. */
  settle(offset: number, length: number): void {
    const { control, offsets, lengths } = this.ring;
    for (let index = Atomics.load(control, Control.DONE); index < this.queued; index++) {
      const start = offsets[index % SLOTS]!;
      if (start < offset + length && offset < start + lengths[index % SLOTS]!) return this.drain();
    }
    if (Atomics.load(control, Control.ERRNO) !== 0) this.drain();
  }

  drain(): void {
    this.waitUntilDone(this.queued);
    const errno = Atomics.exchange(this.ring.control, Control.ERRNO, 0);
    if (errno !== 0) throw systemError(errno);
  }

  /** The thread no longer touches the file once this returns. */
  close(): void {
    this.waitUntilDone(this.queued);
    this.submit(0, 0);
  }

  private submit(offset: number, length: number): void {
    const { control, offsets, lengths } = this.ring;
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
