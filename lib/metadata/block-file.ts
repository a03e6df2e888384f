import { ScanProofCache } from '../base/cache.js';
import { MIB } from '../base/units.js';
import { Inode, SECTOR_SIZE } from '../format/inode.js';
import { BlockMapEditor, type ClaimedBlock } from './block-map-editor.js';
import type { BlockSpace, PointerSource } from './block-space.js';

const CACHE_BYTES = 8 * MIB;

interface DirtyBlock {
  data: Buffer;
  /** 0 until it is claimed. */
  pointer: number;
}

/** The fields of an inode that follow from edits to its map. */
export function mapFields(sectors: number, map: BlockMapEditor): Pick<Inode, 'sectors' | 'map'> {
  return {
    sectors: Math.max(0, sectors + (map.growth * map.space.blockSize) / SECTOR_SIZE),
    map: map.encodeRoot(),
  };
}

/** A metadata file: cached blocks, and changed ones held in memory until a log takes them. */
export class BlockFile {
  readonly map: BlockMapEditor;
  readonly blockSize: number;
  private readonly clean: ScanProofCache<number, Buffer>;
  private readonly dirty = new Map<number, DirtyBlock>();
  /**
   * Is called before part of a block is changed, since the rest of that block is then copied into a new log.
   * @internal
   */
  onCopy?: (pointer: number, key: number) => void;
  /**
   * Is called before a block is read from the device.
   * @internal
   */
  onMiss?: (key: number) => void;
  private unclaimed = 0;
  /** Neighbouring entries are read in turn, so the last block is the likeliest next one. */
  private lastKey = -1;
  private lastBlock?: Buffer;

  constructor(
    readonly ino: number,
    private readonly rawInode: Buffer,
    private readonly space: BlockSpace,
    private readonly source: PointerSource,
  ) {
    this.map = new BlockMapEditor(Inode.fields.map.get(rawInode, 0), space, source);
    this.blockSize = space.blockSize;
    this.clean = new ScanProofCache(CACHE_BYTES / this.blockSize);
  }

  get dirtyBytes(): number {
    return this.dirty.size * this.blockSize;
  }

  get changed(): boolean {
    return this.dirty.size > 0 || this.map.changed;
  }

  /** Whether a block that the last `claim` did not list has changed since. */
  get hasUnclaimed(): boolean {
    return this.unclaimed > 0;
  }

  /** Undefined for a hole. */
  read(key: number): Buffer | undefined {
    if (key === this.lastKey) return this.lastBlock;
    let data = this.dirty.get(key)?.data ?? this.clean.get(key);
    if (!data) this.onMiss?.(key);
    const pointer = data ? 0 : this.map.lookup(key);
    if (pointer !== 0) this.clean.set(key, (data = this.space.read(pointer)));
    this.lastKey = key;
    return (this.lastBlock = data);
  }

  /**
   * Fills `into` with blocks from `firstKey` on, and holes with zeros. It bypasses the cache, which a scan would
   * flush.
   */
  readMany(firstKey: number, into: Buffer): void {
    if (!this.changed) return this.map.read(firstKey, into);
    into.fill(0);
    for (let at = 0, key = firstKey; at < into.length; at += this.blockSize) this.read(key++)?.copy(into, at);
  }

  /** The block, to change in place at once. A hole becomes zeros, which `initialise` may fill in. */
  edit(key: number, initialise?: (block: Buffer) => void): Buffer {
    const held = this.dirty.get(key);
    if (held) return held.data;
    let data = this.read(key);
    if (data) this.onCopy?.(this.map.lookup(key), key);
    else {
      data = Buffer.alloc(this.blockSize);
      initialise?.(data);
    }
    this.lastKey = -1;
    this.clean.delete(key);
    this.dirty.set(key, { data, pointer: 0 });
    this.unclaimed++;
    return data;
  }

  delete(key: number): void {
    if (this.dirty.has(key)) this.unclaimed--;
    this.dirty.delete(key);
    this.lastKey = -1;
    this.clean.delete(key);
    this.map.delete(key);
  }

  /** Gives a pointer to each changed block and node that has none, and lists them all in log order. */
  claim(): ClaimedBlock[] {
    const blocks = [...this.dirty]
      .sort(([left], [right]) => left - right)
      .map(([key, block]): ClaimedBlock => {
        if (block.pointer === 0) this.map.set(key, (block.pointer = this.source.allocate()));
        const repoint = (pointer: number): void => this.map.set(key, pointer);
        return { ino: this.ino, pointer: block.pointer, key, level: 0, encode: () => block.data, repoint };
      });
    this.unclaimed = 0;
    return blocks.concat(this.map.claimNodes(this.ino));
  }

  /** Lets go of the claimed blocks, now that they are in a log. */
  markWritten(): void {
    for (const [key, { data }] of this.dirty) this.clean.offer(key, data);
    this.dirty.clear();
    this.map.markWritten();
  }

  /** @deprecated Use `markWritten`. This name was in a release of the library, so it stays. */
  settle(): void {
    this.markWritten();
  }

  encodeInode(): Buffer {
    return Inode.encode(
      mapFields(Inode.fields.sectors.get(this.rawInode, 0), this.map),
      Buffer.from(this.rawInode),
    );
  }
}
