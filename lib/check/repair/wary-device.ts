// The device as a repair writes to it. It learns exactly which write fails, and can do without one superblock.
import { PAGE } from '../../base/bytes.js';
import { type BlockDevice, readBytes } from '../../device/block-device.js';
import type { Defects } from '../../device/defects.js';
import { isMediumError, LenientDevice } from '../../device/lenient-device.js';

export class WaryDevice extends LenientDevice {
  /** Those that have taken every write. */
  private readonly working: Set<number>;

  constructor(
    inner: BlockDevice,
    defects: Defects,
    private readonly superblocks: readonly number[],
  ) {
    super(inner, defects);
    this.working = new Set(superblocks);
  }

  override write(data: Buffer, offset: number): void {
    try {
      super.write(...this.wholePages(data, offset));
      // A host's cache reports a failure only now, and does not say where.
      this.flush();
    } catch (error) {
      if (!isMediumError(error)) throw error;
      this.defects.failedToWrite(offset, data.length);
      this.working.delete(offset);
      if (!this.superblocks.includes(offset) || this.working.size === 0) throw error;
    }
  }

  /** To write part of a page, a host or a disk first reads the rest. */
  private wholePages(data: Buffer, offset: number): [Buffer, number] {
    const start = offset - (offset % PAGE);
    const length = Math.min(this.size, Math.ceil((offset + data.length) / PAGE) * PAGE) - start;
    if (length === data.length || !this.lacks(start, length)) return [data, offset];
    const pages = readBytes(this, start, length);
    data.copy(pages, offset - start);
    return [pages, start];
  }
}
