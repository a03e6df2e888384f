// What the pointers of a block map mean: addresses in the DAT's own map, virtual numbers in all others.
import { readBuffer } from '../base/bytes.js';
import { ScanProofCache } from '../base/cache.js';
import { corrupt, orUndefined } from '../base/errors.js';
import { ScratchPool } from '../base/scratch-pool.js';
import { MIB } from '../base/units.js';
import type { BlockDevice } from '../device/block-device.js';
import type { Geometry } from '../format/geometry.js';
import { decodeNode, type MapNode } from '../format/map-node.js';
import type { BlockReader } from '../integrity/block-reader.js';
import type { BirthOf } from '../integrity/listings.js';

const NODE_CACHE_BYTES = 4 * MIB;

/** Gives a block's address, or its content if it is still waiting for one. */
export type Translate = (pointer: number) => number | Buffer;

export type KeyRange = readonly [first: number, end: number];

export interface PointerSource {
  allocate(): number;
  /** The block is no longer part of the current state. */
  retire(pointer: number): void;
}

/** What a space whose pointers are virtual offers to a plan. */
interface Planning {
  /** Fetches what translating these takes. */
  prepare(pointers: readonly number[]): void;
  /** The same space, through a DAT that is not checked either. */
  unchecked(): BlockSpace;
}

export class BlockSpace {
  readonly device: BlockDevice;
  readonly geometry: Geometry;
  readonly blockSize: number;
  private readonly nodes: ScanProofCache<number, MapNode>;
  private readonly scratch: ScratchPool;
  private unchecked?: BlockSpace;
  private guessing?: BlockSpace;

  constructor(
    /** @internal */
    readonly blocks: BlockReader,
    private readonly translate: Translate = (pointer) => pointer,
    /** @internal */
    readonly birthOf: BirthOf = () => 0,
    private readonly planning?: Planning,
  ) {
    this.device = blocks.device;
    this.geometry = blocks.geometry;
    this.blockSize = this.geometry.blockSize;
    this.scratch = new ScratchPool(this.blockSize);
    this.nodes = new ScanProofCache(NODE_CACHE_BYTES / this.blockSize);
  }

  locate(pointer: number): number | Buffer {
    const found = this.translate(pointer);
    if (typeof found !== 'number' || this.geometry.holds(found)) return found;
    throw corrupt(`pointer ${pointer} leads to block ${found}, which is outside the volume`);
  }

  /**
   * The address of each pointer, or 0 if it has none. What translating them takes is fetched first.
   * @internal
   */
  locateAll(pointers: readonly number[]): number[] {
    this.planning?.prepare(pointers);
    return pointers.map((pointer) => {
      const found = pointer > 0 && this.device.isSlow && orUndefined(() => this.translate(pointer));
      return typeof found === 'number' ? found : 0;
    });
  }

  /**
   * Like `locateAll`, for blocks that may never be read. Damage to their part of the DAT goes unnoticed.
   * @internal
   */
  guessAll(pointers: readonly number[]): number[] {
    return (this.guessing ??= this.planning?.unchecked() ?? this).locateAll(pointers);
  }

  /**
   * Runs work that locates the blocks of `keys` and then reads them. Where blocks can move in between, as on a mounted
   * volume, it is run again, for fewer keys at a time.
   * @internal
   */
  steadily(keys: KeyRange, work: (space: BlockSpace, keys: KeyRange) => void): void {
    work(this, keys);
  }

  read(pointer: number): Buffer {
    return this.readInto(readBuffer(this.blockSize), pointer);
  }

  /**
   * The same blocks, as the device has them.
   * @internal
   */
  raw(): BlockSpace {
    return (this.unchecked ??= new BlockSpace(this.blocks.with({ policy: 'raw' }), this.translate));
  }

  node(pointer: number): MapNode {
    const node = this.nodes.get(pointer);
    if (node) return node;
    const decoded = this.scratch.use((block) => decodeNode(this.readInto(block, pointer)));
    this.nodes.set(pointer, decoded);
    return decoded;
  }

  /**
   * Like `read`, but it may use `block` rather than allocate.
   * @internal
   */
  readInto(block: Buffer, pointer: number): Buffer {
    const found = this.locate(pointer);
    return typeof found === 'number' ? this.blocks.readInto(block, found) : found;
  }
}
