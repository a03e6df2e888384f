import { LfsError, MemoryDevice } from '../../lib';

/** A fault fails reads and writes, unless it still `reads`, or a write `heals` it. `hits` counts the attempts. */
export class FailingDisk extends MemoryDevice {
  faults = [];
  hits = 0;

  spoil(start, length, { reads = false, heals = false } = {}) {
    this.faults.push({ start, end: start + length, reads, heals });
  }

  read(into, offset) {
    if (this.touched(offset, into.length).some(({ reads }) => !reads))
      throw new LfsError('io', 'cannot read');
    super.read(into, offset);
  }

  write(data, offset) {
    const touched = this.touched(offset, data.length);
    if (touched.some(({ heals }) => !heals)) throw new LfsError('io', 'cannot write');
    this.faults = this.faults.filter((fault) => !touched.includes(fault));
    super.write(data, offset);
  }

  discard(offset, length) {
    this.write(Buffer.alloc(length), offset);
    return true;
  }

  touched(offset, length) {
    const touched = this.faults.filter(({ start, end }) => offset < end && start < offset + length);
    this.hits += touched.length;
    return touched;
  }

  close() {}
}
