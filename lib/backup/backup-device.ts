import { Cache } from '../base/cache.js';
import { attempt, LfsError } from '../base/errors.js';
import { MIB } from '../base/units.js';
import { type BlockDevice, checkRange } from '../device/block-device.js';
import { PRIMARY_OFFSET, secondaryOffset, Superblock } from '../format/superblock.js';
import { floorIndex } from '../metadata/block-map.js';
import { BackupSet, type SetOptions } from './backup-set.js';
import { type Manifest, MAX_PIECE_BYTES, type Piece } from './manifest.js';
import { wasRemote } from './stores/address.js';

const CACHE_BYTES = 32 * MIB;

/** One generation of a backup set, as the volume that it is a copy of. Clean segments read as zeros. */
export class BackupDevice implements BlockDevice {
  readonly name: string;
  readonly size: number;
  private readonly head: Buffer;
  private readonly offsets: number[];
  private readonly cache: Cache<Piece, Buffer | null>;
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
    this.cache = new Cache(
      Math.ceil(CACHE_BYTES / Math.min(MAX_PIECE_BYTES, Math.max(manifest.segmentSize, MIB / 8))),
    );
  }

  get setId(): string {
    return this.manifest.set;
  }

  get hostFile(): string | undefined {
    return this.set.sample;
  }

  read(into: Buffer, offset: number): void {
    checkRange(this, offset, into.length);
    const place = (data: Buffer, start: number): void => {
      if (start < offset + into.length && offset < start + data.length)
        data.copy(into, Math.max(0, start - offset), Math.max(0, offset - start));
    };
    into.fill(0);
    place(this.head, 0);
    place(this.head.subarray(PRIMARY_OFFSET, PRIMARY_OFFSET + Superblock.size), secondaryOffset(this.size));
    const { pieces } = this.manifest;
    for (
      let index = Math.max(0, floorIndex(this.offsets, offset));
      index < pieces.length && pieces[index]!.offset < offset + into.length;
      index++
    ) {
      const piece = pieces[index]!;
      if (piece.offset + piece.length > offset) place(this.load(index), piece.offset);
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

  /** Reading on from one piece to the next fetches further ahead each time, so that one small file costs no more than its own. */
  private fetch(index: number): Buffer | null {
    const { pieces } = this.manifest;
    const streak = (this.streaks.get(index - 1) ?? 0) + 1;
    this.streaks.set(index, streak);
    this.set.pieces.fetchAhead(pieces, index, Math.max(1, streak - 1));
    const data = attempt(() => this.set.pieces.read(pieces[index]!));
    if (data instanceof LfsError) throw (this.outage = data);
    return data ?? null;
  }

  private load(index: number): Buffer {
    const piece = this.manifest.pieces[index]!;
    let data = this.cache.get(piece);
    if (data === undefined) this.cache.set(piece, (data = this.fetch(index)));
    if (data) return data;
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
  const set = BackupSet.open(directories, { password });
  return new BackupDevice(set, set.get(generation));
}

/**
 * Like `openBackup`, and keeps `prune` out until the process ends.
 * @internal
 */
export function pinBackup(places: readonly string[], options: SetOptions, generation?: number): BackupDevice {
  const set = BackupSet.open(places, options);
  set.pin();
  return new BackupDevice(set, set.get(generation));
}

/**
 * Likewise all of them, the newest first.
 * @internal
 */
export function pinGenerations(places: readonly string[], options: SetOptions): BackupDevice[] {
  const set = BackupSet.open(places, options);
  set.pin();
  set.get(undefined);
  return set
    .readable()
    .map((manifest) => new BackupDevice(set, manifest))
    .reverse();
}
