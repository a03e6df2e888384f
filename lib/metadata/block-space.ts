// What the pointers of a block map mean: addresses in the DAT's own map, virtual numbers in all others.
import { ScanProofCache } from '../base/cache.js';
import { corrupt } from '../base/errors.js';
import { MIB } from '../base/units.js';
import { type BlockDevice, readBytes } from '../device/block-device.js';
import type { Geometry } from '../format/geometry.js';
import { decodeNode, type MapNode } from '../format/map-node.js';

const NODE_CACHE_BYTES = 4 * MIB;

/** Gives a block's address, or its content if it is still waiting for one. */
export type Translate = (pointer: number) => number | Buffer;

export interface PointerSource {
  allocate(): number;
  /** The block is no longer part of the current state. */
  retire(pointer: number): void;
}

export class BlockSpace {
  readonly blockSize: number;
  private readonly nodes: ScanProofCache<number, MapNode>;

  constructor(
    readonly device: BlockDevice,
    readonly geometry: Geometry,
    private readonly translate: Translate = (pointer) => pointer,
  ) {
    this.blockSize = geometry.blockSize;
    this.nodes = new ScanProofCache(NODE_CACHE_BYTES / this.blockSize);
  }

  locate(pointer: number): number | Buffer {
    const found = this.translate(pointer);
    if (typeof found !== 'number' || this.geometry.holds(found)) return found;
    throw corrupt(`pointer ${pointer} leads to block ${found}, which is outside the volume`);
  }

  read(pointer: number): Buffer {
    const found = this.locate(pointer);
    return typeof found === 'number' ? readBytes(this.device, found * this.blockSize, this.blockSize) : found;
  }

  node(pointer: number): MapNode {
    let node = this.nodes.get(pointer);
    if (!node) this.nodes.set(pointer, (node = decodeNode(this.read(pointer))));
    return node;
  }
}
