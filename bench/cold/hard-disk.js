// A model of a hard disk. It prices requests and never waits, so its figures do not depend on the machine.
export const BYTES_PER_SECOND = 150e6;
const SEEK_SECONDS = 0.008;

export class HardDisk {
  seconds = 0;
  seeks = 0;
  bytes = 0;
  #head = 0;

  /** A short gap ahead passes under the head sooner than a seek would end. */
  transfer(offset, length) {
    const passing = offset < this.#head ? Infinity : (offset - this.#head) / BYTES_PER_SECOND;
    if (passing >= SEEK_SECONDS) this.seeks++;
    this.seconds += Math.min(passing, SEEK_SECONDS) + length / BYTES_PER_SECOND;
    this.bytes += length;
    this.#head = offset + length;
  }
}
