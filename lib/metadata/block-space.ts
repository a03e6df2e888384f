// What the pointers of a block map mean: addresses in the DAT's own map, virtual numbers in all others.
import { readBuffer } from '../base/bytes.js';
import { ScanProofCache } from '../base/cache.js';
import { corrupt } from '../base/errors.js';
import { MIB } from '../base/units.js';
import type { BlockDevice } from '../device/block-device.js';
import type { ReadWindow } from '../device/read-window.js';
import type { Geometry } from '../format/geometry.js';
import { decodeNode, type MapNode } from '../format/map-node.js';

const NODE_CACHE_BYTES = 4 * MIB;
const GATHER_BYTES = MIB / 4;

/** Gives a block's address, or its content if it is still waiting for one. */
export type Translate = (pointer: number) => number | Buffer;

/**
 * Blocks that follow each other on disk, and where in a buffer they are wanted.
 * @internal
 */
export interface Piece {
  address: number;
  offset: number;
  blocks: number;
}

export interface PointerSource {
  allocate(): number;
  /** The block is no longer part of the current state. */
  retire(pointer: number): void;
}

export class BlockSpace {
  readonly blockSize: number;
  private readonly nodes: ScanProofCache<number, MapNode>;
  private scratch?: Buffer;
  private gathered?: Buffer;

  constructor(
    readonly device: BlockDevice,
    readonly geometry: Geometry,
    private readonly translate: Translate = (pointer) => pointer,
    /** Only for blocks that are all written already. */
    private readonly window?: ReadWindow,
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
    return this.readInto(readBuffer(this.blockSize), pointer);
  }

  /**
   * Linux writes each checkpoint's blocks of a file in order. So where it wrote at random, pieces that lie apart in the file
   * are still neighbours on disk, and are read as one and dealt out.
   * @internal
   */
  readPieces(into: Buffer, pieces: Piece[]): void {
    const { blockSize } = this;
    const source = this.window ?? this.device;
    if (pieces.length > 2) pieces.sort((left, right) => left.address - right.address);
    for (let first = 0, next; first < pieces.length; first = next) {
      const { address, offset, blocks } = pieces[first]!;
      let bytes = blocks * blockSize;
      for (next = first + 1; pieces[next]?.address === address + bytes / blockSize; next++) {
        if (bytes + pieces[next]!.blocks * blockSize > GATHER_BYTES) break;
        bytes += pieces[next]!.blocks * blockSize;
      }
      if (next === first + 1) {
        source.read(
          bytes === into.length ? into : into.subarray(offset, offset + bytes),
          address * blockSize,
        );
        continue;
      }
      const gathered = (this.gathered ??= readBuffer(GATHER_BYTES));
      source.read(gathered.subarray(0, bytes), address * blockSize);
      for (let at = first, from = gathered.byteOffset; at < next; from += pieces[at++]!.blocks * blockSize)
        into.set(new Uint8Array(gathered.buffer, from, pieces[at]!.blocks * blockSize), pieces[at]!.offset);
    }
  }

  node(pointer: number): MapNode {
    let node = this.nodes.get(pointer);
    if (!node)
      this.nodes.set(
        pointer,
        (node = decodeNode(this.readInto((this.scratch ??= readBuffer(this.blockSize)), pointer))),
      );
    return node;
  }

  /**
   * Like `read`, but it may use `block` rather than allocate.
   * @internal
   */
  readInto(block: Buffer, pointer: number): Buffer {
    const found = this.locate(pointer);
    if (typeof found !== 'number') return found;
    if (this.window) this.window.readAside(block, found * this.blockSize);
    else this.device.read(block, found * this.blockSize);
    return block;
  }
}
