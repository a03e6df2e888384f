import { type BlockDevice, checkRange } from './block-device.js';

const PAGE = 16 * 1024;

/** A sparse device in memory. Over a `base` it is an overlay: reads fall through and writes never do. */
export class MemoryDevice implements BlockDevice {
  readonly name: string;
  readonly size: number;
  private readonly base?: BlockDevice;
  private readonly pages = new Map<number, Buffer>();

  constructor(sizeOrBase: number | BlockDevice) {
    this.base = typeof sizeOrBase === 'number' ? undefined : sizeOrBase;
    this.size = typeof sizeOrBase === 'number' ? sizeOrBase : sizeOrBase.size;
    this.name = this.base?.name ?? 'the in-memory device';
  }

  read(into: Buffer, offset: number): void {
    checkRange(this, offset, into.length);
    if (this.base) this.base.read(into, offset);
    else into.fill(0);
    for (let start = offset - (offset % PAGE); start < offset + into.length; start += PAGE) {
      this.pages.get(start)?.copy(into, Math.max(0, start - offset), Math.max(0, offset - start));
    }
  }

  write(data: Buffer, offset: number): void {
    checkRange(this, offset, data.length);
    for (let start = offset - (offset % PAGE); start < offset + data.length; start += PAGE) {
      data.copy(this.page(start), Math.max(0, offset - start), Math.max(0, start - offset));
    }
  }

  flush(): void {
    // Memory has nothing more durable to reach.
  }

  close(): void {
    this.base?.close();
  }

  private page(start: number): Buffer {
    let page = this.pages.get(start);
    if (!page) {
      page = Buffer.alloc(Math.min(PAGE, this.size - start));
      this.base?.read(page, start);
      this.pages.set(start, page);
    }
    return page;
  }
}
