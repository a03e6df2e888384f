import { KIB } from '../units.js';
import { Slab, type SlabPool } from './slab-pool.js';

/** What one miss costs, when reading from the scratch file at random. */
const SLAB_BYTES = 32 * KIB;

export interface Region {
  slab: Slab;
  offset: number;
}

/** Memory outside the JavaScript heap, handed out in pieces and given back as a whole. With a pool it may be spilled. */
export class Arena {
  private slabs: Slab[] = [];
  private current?: Slab;
  private used = 0;

  constructor(readonly pool?: SlabPool) {}

  /** Its offset is a multiple of 8, and its content arbitrary. */
  allocate(bytes: number): Region {
    const length = Math.ceil(bytes / 8) * 8;
    if (length > SLAB_BYTES / 2) return { slab: this.add(2 ** Math.ceil(Math.log2(length))), offset: 0 };
    if (!this.current || this.used + length > SLAB_BYTES)
      [this.current, this.used] = [this.add(SLAB_BYTES), 0];
    return { slab: this.current, offset: (this.used += length) - length };
  }

  store(data: Buffer): Region {
    const region = this.allocate(data.length);
    data.copy(region.slab.edit().u8, region.offset);
    return region;
  }

  release(): void {
    for (const slab of this.slabs) this.pool!.release(slab);
    [this.slabs, this.current] = [[], undefined];
  }

  private add(size: number): Slab {
    const slab = new Slab(size, this.pool);
    // Without a pool, a slab goes when the last of its users does.
    if (this.pool) this.slabs.push(slab);
    return slab;
  }
}
