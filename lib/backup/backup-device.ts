import { Cache } from '../base/cache.js';
import { attempt, LfsError, orUndefined } from '../base/errors.js';
import { MIB } from '../base/units.js';
import { type BlockDevice, type CacheAdvice, checkRange } from '../device/block-device.js';
import { PRIMARY_OFFSET, secondaryOffset, Superblock } from '../format/superblock.js';
import { floorIndex } from '../format/map-node.js';
import type { BackupSet, SetOptions } from './set/backup-set.js';
import { KeptPages } from './kept-pages.js';
import type { Manifest, Piece } from './manifest.js';
import { openSet } from './set/open.js';
import { wasRemote } from './stores/address.js';
import { PAGE, readBuffer } from '../base/bytes.js';

/** Of whole pieces. A copy goes back and forth between them, and a plan takes them in order. */
const CACHE_BYTES = { unplanned: 96 * MIB, planned: 16 * MIB };
/** Of the pages that have been planned. */
const KEPT_BYTES = 48 * MIB;

/** `data` is undefined for a piece that is lost. It may lie in `slot`. */
type Loaded = { data: Buffer | undefined; slot: Buffer };

/** One generation of a backup set, as the volume that it is a copy of. Clean segments read as zeros. */
export class BackupDevice implements BlockDevice {
  readonly name: string;
  readonly size: number;
  readonly pieceCacheBytes = 2 * KEPT_BYTES;
  private readonly head: Buffer;
  private readonly offsets: number[];
  /** The least recently used comes first. */
  private readonly cache = new Map<Piece, Loaded>();
  private readonly slotBytes: number;
  private latest?: Piece;
  private readonly kept = new KeptPages(KEPT_BYTES);
  /** The piece that a plan has reached, and those that it loads next. */
  private readonly expected = new Set<Piece>();
  private lastExpected = 0;
  private hasFailed = false;
  /** For the pieces that were loaded lately: how many in a row led up to each. */
  private readonly streaks = new Cache<number, number>(8);
  /** Why a read has failed without its bytes being lost. What a reader has made of that failure is not to be believed. */
  outage?: LfsError;

  constructor(
    readonly set: BackupSet,
    private readonly manifest: Manifest,
  ) {
    this.name = `generation ${manifest.generation} of the backup set`;
    this.size = manifest.size;
    this.head = Buffer.from(manifest.head, 'base64');
    this.offsets = manifest.pieces.map(({ offset }) => offset);
    this.slotBytes = manifest.pieces.reduce((most, { length }) => Math.max(most, length), MIB / 8);
  }

  get setId(): string {
    return this.manifest.set;
  }

  get hostFile(): string | undefined {
    return this.set.sample;
  }

  /** Any piece costs as much as a seek, to fetch or only to unpack. Once one has failed, no more is asked for than is needed. */
  get isSlow(): boolean {
    return !this.hasFailed;
  }

  read(into: Buffer, offset: number): void {
    const { length } = into;
    checkRange(this, offset, length);
    const place = (data: Buffer, start: number): void => {
      if (start < offset + length && offset < start + data.length)
        data.copy(into, Math.max(0, start - offset), Math.max(0, offset - start));
    };
    const indices = this.piecesIn(offset, length);
    const first = this.manifest.pieces[indices[0] ?? -1];
    if (!first || first.offset > offset || first.offset + first.length < offset + length) {
      into.fill(0);
      place(this.head, 0);
      place(this.head.subarray(PRIMARY_OFFSET, PRIMARY_OFFSET + Superblock.size), secondaryOffset(this.size));
    }
    for (const index of indices) {
      const piece = this.manifest.pieces[index]!;
      const pages = this.kept.get(piece, offset, length);
      for (const page of pages ?? []) place(...page);
      if (pages) continue;
      const data = this.load(index);
      // A plan reads the summaries that it passes, and whoever checks its blocks is going to need them again.
      if (length <= PAGE && this.expected.has(piece)) this.kept.keep(piece, data, offset, length);
      place(data, piece.offset);
    }
  }

  advise(advice: CacheAdvice, offset: number, length: number): void {
    for (const index of this.piecesIn(offset, length)) {
      const piece = this.manifest.pieces[index]!;
      if (advice === 'drop') this.kept.drop(piece, offset, length);
      else if (this.kept.get(piece, offset, length)) continue;
      else if (advice === 'load') this.keep(index, offset, length);
      else if (!this.cache.has(piece)) this.expect(piece);
    }
  }

  write(): never {
    throw new LfsError(
      'unsupported',
      'a backup set is read-only',
      'Make a volume of it with `lfs backup restore`.',
    );
  }

  flush(): void {
    // Nothing is ever written.
  }

  close(): void {
    // No file is held open between reads.
  }

  /** A plan may ask for a piece that nobody goes on to read. So its failure is an outage only once a read meets it. */
  private keep(index: number, offset: number, length: number): void {
    const { outage } = this;
    const data = orUndefined(() => this.load(index));
    if (data) this.kept.keep(this.manifest.pieces[index]!, data, offset, length);
    this.outage = outage;
  }

  /** A plan ascends, so a step back begins another. */
  private expect(piece: Piece): void {
    if (piece.offset < this.lastExpected) this.expected.clear();
    this.lastExpected = piece.offset;
    this.expected.add(piece);
  }

  /** By their indices. */
  private piecesIn(offset: number, length: number): number[] {
    const { pieces } = this.manifest;
    const indices: number[] = [];
    for (
      let at = Math.max(0, floorIndex(this.offsets, offset));
      (pieces[at]?.offset ?? Infinity) < offset + length;
      at++
    )
      if (pieces[at]!.offset + pieces[at]!.length > offset) indices.push(at);
    return indices;
  }

  /** Without a plan, reading on from one piece to the next fetches further ahead each time, so that one small file costs no more than its own. */
  private fetch(index: number): Loaded {
    const { expected, manifest, set } = this;
    const piece = manifest.pieces[index]!;
    const streak = (this.streaks.get(index - 1) ?? 0) + 1;
    this.streaks.set(index, streak);
    const isPlanned = expected.has(piece);
    if (isPlanned) {
      const order = [...expected];
      const at = order.indexOf(piece);
      for (const passed of order.slice(0, at)) expected.delete(passed);
      set.pieces.fetchAhead(order, at);
    } else set.pieces.fetchAhead(manifest.pieces, index, Math.max(1, streak - 1));
    const slot = this.freeSlot(isPlanned ? CACHE_BYTES.planned : CACHE_BYTES.unplanned);
    const data = attempt(() => set.pieces.read(piece, slot));
    this.hasFailed ||= !Buffer.isBuffer(data);
    if (data instanceof LfsError) throw (this.outage = data);
    return { data, slot };
  }

  /** Fresh memory for each piece would cost as much as decompressing it. */
  private freeSlot(room: number): Buffer {
    if ((this.cache.size + 1) * this.slotBytes <= room) return readBuffer(this.slotBytes);
    const [oldest, { slot }] = this.cache.entries().next().value!;
    this.cache.delete(oldest);
    return slot;
  }

  private load(index: number): Buffer {
    const piece = this.manifest.pieces[index]!;
    const loaded = this.cache.get(piece) ?? this.fetch(index);
    if (piece !== this.latest) this.cache.delete(piece);
    this.cache.set((this.latest = piece), loaded);
    if (loaded.data) return loaded.data;
    const { stores } = this.set;
    const unnamed = this.manifest.directories.filter((path) => !stores.some((store) => store.path === path));
    if (stores.length < this.manifest.directories.length && [...unnamed, stores[0]!.path].some(wasRemote))
      throw (this.outage = new LfsError(
        'unreachable',
        `part of ${this.name} is in ${unnamed.join(' and ')}, and lfs contacts no place that you have not named`,
        'Add --place for each that is yours.',
      ));
    const found = `${stores.length} of its ${this.manifest.directories.length} directories`;
    throw new LfsError(
      'io',
      `bytes ${piece.offset} to ${piece.offset + piece.length} of ${this.name} cannot be read, with ${found} found`,
      '`lfs backup verify` says what is missing.',
    );
  }
}

/** A backup set as a read-only device, for `Volume.open` and `fsck`. One directory stands for all of its set. */
export function openBackup(
  directories: readonly string[],
  { generation, password }: { generation?: number } & Pick<SetOptions, 'password'> = {},
): BlockDevice {
  const set = openSet(directories, { password });
  return new BackupDevice(set, set.manifests.get(generation));
}
