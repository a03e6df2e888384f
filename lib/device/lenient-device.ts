import { PAGE } from '../base/bytes.js';
import { LfsError } from '../base/errors.js';
import { attemptRead, type BlockDevice, type CacheAdvice, type HostPlace } from './block-device.js';
import { Defects, SECTOR } from './defects.js';

/** For reading damaged media: unreadable sectors, and whatever lies past the end, read as zeros. */
export class LenientDevice implements BlockDevice {
  readonly name: string;

  constructor(
    private readonly inner: BlockDevice,
    readonly defects = new Defects(),
  ) {
    this.name = inner.name;
  }

  get size(): number {
    return this.inner.size;
  }

  read(into: Buffer, offset: number): void {
    const present = Math.max(0, Math.min(into.length, this.size - offset));
    if (present < into.length) into.fill(0, present);
    if (present > 0) this.readPresent(present === into.length ? into : into.subarray(0, present), offset);
    this.defects.applyMends(into, offset);
  }

  /** The same device, without what has been mended in memory. */
  unmended(): LenientDevice {
    return new LenientDevice(this.inner);
  }

  /** Whether any of a range is unreadable, as far as reads so far have shown. */
  lacks(offset: number, length: number): boolean {
    return offset + length > this.size || this.defects.unreadableIn(offset, length) > 0;
  }

  write(data: Buffer, offset: number): void {
    this.inner.write(data, offset);
    this.defects.written(offset, data.length);
  }

  onHost(offset: number, length: number): HostPlace | undefined {
    const isSpoilt = this.hasFailed(offset, length) || this.defects.spoils(offset, length, 'mends');
    return isSpoilt ? undefined : this.inner.onHost?.(offset, length);
  }

  isReclaimed(offset: number, length: number): boolean {
    return this.inner.isReclaimed?.(offset, length) ?? false;
  }

  get isSlow(): boolean | undefined {
    return this.inner.isSlow;
  }

  get pieceCacheBytes(): number | undefined {
    return this.inner.pieceCacheBytes;
  }

  advise(advice: CacheAdvice, offset: number, length: number): void {
    if (advice !== 'load' || !this.hasFailed(offset, length)) this.inner.advise?.(advice, offset, length);
  }

  flush(): void {
    this.inner.flush();
  }

  close(): void {
    this.inner.close();
  }

  private hasFailed(offset: number, length: number): boolean {
    return offset + length > this.size || this.defects.spoils(offset, length, 'unreadable');
  }

  /** A long read that fails goes on a page at a time. Halving it would meet the bad place at every step. */
  private readPresent(into: Buffer, offset: number): void {
    const isWhole = this.tryToRead(into, offset);
    if (isWhole) return;
    const pages = split(into, offset, PAGE);
    for (const [page, at] of pages) {
      const isRead = pages.length > 1 ? this.tryToRead(page, at) : false;
      if (!isRead) this.readSectors(page, at);
    }
  }

  /** Reads a page that has failed. If both of its ends are bad, so is its middle taken to be: most hosts fail a page as one. */
  private readSectors(page: Buffer, offset: number): void {
    const sectors = split(page, offset, SECTOR);
    const ends = sectors.length > 1 ? [sectors.shift()!, sectors.pop()!] : [];
    const hasGoodEnd = ends.map((end) => this.readSector(end)).includes(true);
    for (const sector of sectors) {
      if (hasGoodEnd) this.readSector(sector);
      else this.markUnreadable(sector);
    }
  }

  private readSector(sector: Piece): boolean {
    const isRead = this.tryToRead(...sector);
    if (!isRead) this.markUnreadable(sector);
    return isRead;
  }

  private markUnreadable([data, offset]: Piece): void {
    if (!this.hasFailed(offset, 1)) this.defects.failedToRead(offset - (offset % SECTOR));
    data.fill(0);
  }

  private tryToRead(into: Buffer, offset: number): boolean {
    if (this.hasFailed(offset, into.length)) return false;
    return !(attemptRead(() => this.inner.read(into, offset)) instanceof LfsError);
  }
}

type Piece = [data: Buffer, offset: number];

function split(data: Buffer, offset: number, unit: number): Piece[] {
  const pieces: Piece[] = [];
  for (let at = offset, end; at < offset + data.length; at = end) {
    end = Math.min(offset + data.length, at - (at % unit) + unit);
    pieces.push([data.subarray(at - offset, end - offset), at]);
  }
  return pieces;
}
