import { LfsError } from '../base/errors.js';
import { type BlockDevice, type CacheAdvice, EarlierWriteFailed, type HostPlace } from './block-device.js';

const SECTOR = 512;
/** A failed read of up to this much is retried a sector at a time; a longer one is halved. */
const SMALL_READ = 4096;

/** For reading damaged media: unreadable sectors, and whatever lies past the end, read as zeros. */
export class LenientDevice implements BlockDevice {
  readonly name: string;
  /** The offsets of the sectors that could not be read. They are not tried again, which spares a dying disk. */
  readonly unreadable = new Set<number>();

  constructor(private readonly inner: BlockDevice) {
    this.name = inner.name;
  }

  get size(): number {
    return this.inner.size;
  }

  read(into: Buffer, offset: number): void {
    const present = Math.max(0, Math.min(into.length, this.size - offset));
    if (present < into.length) into.fill(0, present);
    if (present > 0) this.readPresent(present === into.length ? into : into.subarray(0, present), offset);
  }

  /** Whether any of a range is missing, as far as reads so far have shown. */
  lacks(offset: number, length: number): boolean {
    if (offset + length > this.size) return true;
    for (
      let at = offset - (offset % SECTOR);
      this.unreadable.size > 0 && at < offset + length;
      at += SECTOR
    ) {
      if (this.unreadable.has(at)) return true;
    }
    return false;
  }

  write(data: Buffer, offset: number): void {
    this.inner.write(data, offset);
  }

  onHost(offset: number, length: number): HostPlace | undefined {
    return this.lacks(offset, length) ? undefined : this.inner.onHost?.(offset, length);
  }

  advise(advice: CacheAdvice, offset: number, length: number): void {
    this.inner.advise?.(advice, offset, length);
  }

  flush(): void {
    this.inner.flush();
  }

  close(): void {
    this.inner.close();
  }

  private readPresent(into: Buffer, offset: number): void {
    try {
      if (!this.lacks(offset, into.length)) return this.inner.read(into, offset);
    } catch (error) {
      if (!(error instanceof LfsError && error.code === 'io') || error instanceof EarlierWriteFailed)
        throw error;
    }
    const sector = offset - (offset % SECTOR);
    if (offset + into.length <= sector + SECTOR) {
      this.unreadable.add(sector);
      into.fill(0);
      return;
    }
    const first = into.length > SMALL_READ ? Math.ceil(into.length / 2 / SECTOR) * SECTOR : SECTOR;
    const cut = sector + first - offset;
    this.readPresent(into.subarray(0, cut), offset);
    this.readPresent(into.subarray(cut), offset + cut);
  }
}
