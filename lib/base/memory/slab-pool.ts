// Memory in slabs, of which those beyond a budget wait in a scratch file.
import { ScratchFailure, ScratchFile } from './scratch-file.js';

/** One piece of memory, as numbers of each width. */
export class Frame {
  readonly u8: Buffer;
  readonly u16: Uint16Array;
  readonly u32: Uint32Array;
  readonly f64: Float64Array;

  constructor(size: number) {
    const buffer = new ArrayBuffer(size);
    this.u8 = Buffer.from(buffer);
    this.u16 = new Uint16Array(buffer);
    this.u32 = new Uint32Array(buffer);
    this.f64 = new Float64Array(buffer);
  }
}

/** A frame that it gives is good only until another slab of the pool is used. */
export class Slab {
  frame?: Frame;
  /** Whether the scratch file lacks what the frame holds. */
  isDirty = true;
  /** Where it is in the scratch file, once it has been there. */
  position = -1;
  isReleased = false;

  constructor(
    readonly size: number,
    private readonly pool: SlabPool | undefined,
  ) {
    this.frame = pool ? pool.admit(this) : new Frame(size);
  }

  read(): Frame {
    return this.frame ?? this.pool!.fetch(this);
  }

  edit(): Frame {
    const frame = this.read();
    this.isDirty = true;
    return frame;
  }
}

export class SlabPool {
  /** The oldest first. */
  private readonly resident = new Set<Slab>();
  /** Frames and places in the file that are free, by size. Reusing frames leaves the collector nothing to be late with. */
  private readonly spareFrames = new Map<number, Frame[]>();
  private readonly sparePositions = new Map<number, number[]>();
  private readonly file = new ScratchFile();
  private bytesInFrames = 0;
  /** The length of the scratch file. */
  spilledBytes = 0;

  /** For what is seldom read again: it goes to the scratch file from here on, as long as that works. */
  thrift = Infinity;

  constructor(public budget: number) {}

  /** Its content is arbitrary. */
  admit(slab: Slab): Frame {
    const frame = this.takeFrame(slab.size);
    this.resident.add(slab);
    return frame;
  }

  fetch(slab: Slab): Frame {
    if (slab.isReleased) throw new Error('memory was used after its release');
    const frame = this.admit(slab);
    this.file.read(frame.u8, slab.position);
    return (slab.frame = frame);
  }

  release(slab: Slab): void {
    slab.isReleased = true;
    if (slab.position >= 0) spare(this.sparePositions, slab.size, slab.position);
    if (slab.frame) this.vacate(slab);
  }

  close(): void {
    this.file.close();
  }

  private takeFrame(size: number): Frame {
    for (;;) {
      const budget = Math.min(this.budget, this.thrift);
      const frame = this.bytesInFrames <= budget ? this.spareFrames.get(size)?.pop() : undefined;
      if (frame) return frame;
      if (this.bytesInFrames + size <= budget || this.bytesInFrames === 0) break;
      const unfit = [...this.spareFrames.values()].find((frames) => frames.length > 0)?.pop();
      if (unfit) this.bytesInFrames -= unfit.u8.length;
      else this.evict(this.resident.values().next().value!);
    }
    this.bytesInFrames += size;
    return new Frame(size);
  }

  private evict(slab: Slab): void {
    if (slab.position < 0)
      slab.position =
        this.sparePositions.get(slab.size)?.pop() ?? (this.spilledBytes += slab.size) - slab.size;
    try {
      if (slab.isDirty) this.file.write(slab.frame!.u8, slab.position);
    } catch (error) {
      if (!(error instanceof ScratchFailure) || this.thrift >= this.budget) throw error;
      return void (this.thrift = Infinity);
    }
    slab.isDirty = false;
    this.vacate(slab);
  }

  private vacate(slab: Slab): void {
    spare(this.spareFrames, slab.size, slab.frame!);
    slab.frame = undefined;
    this.resident.delete(slab);
  }
}

function spare<Item>(bySize: Map<number, Item[]>, size: number, item: Item): void {
  if (!bySize.get(size)?.push(item)) bySize.set(size, [item]);
}
