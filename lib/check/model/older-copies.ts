// --heal-from: backups and older images of the volume, whose blocks count only once a checksum of the volume holds with them.
import { LfsError, orUndefined } from '../../base/errors.js';
import type { BlockDevice } from '../../device/block-device.js';
import { LenientDevice } from '../../device/lenient-device.js';
import type { Geometry } from '../../format/geometry.js';
import { DAT_INO } from '../../format/inode.js';
import { SummaryHeader } from '../../format/summary.js';
import { type Log, logEnd, LogReader } from '../../log/log-reader.js';
import { LogImage, type Restoration, type RestoreAids } from '../../log/seals/restore.js';
import type { Donors } from '../../log/seals/seals.js';
import { rankSuperblocks, readSuperblocks } from '../../log/superblocks.js';
import type { Metadata } from '../../metadata/metadata.js';
import { VolumeState } from '../../volume/state.js';

/** Each mixture that is tried has a chance of 2^-32 to pass wrongly. */
const MAX_MIXED_BLOCKS = 6;
/** A log is held whole. */
const MAX_LOG_BYTES = 64 << 20;

class Copy {
  readonly reader: LogReader;
  private metadata?: Metadata | null;

  constructor(
    private readonly device: BlockDevice,
    geometry: Geometry,
  ) {
    this.reader = new LogReader(new LenientDevice(device), geometry);
  }

  /** The cleaner may have moved it in either volume, but its virtual number stays. */
  virtualBlock(pointer: number | undefined): Buffer | undefined {
    if (this.metadata === undefined)
      this.metadata = orUndefined(() => VolumeState.load(this.device).metadata) ?? null;
    return pointer ? orUndefined(() => this.metadata?.space.read(pointer)) : undefined;
  }
}

/** Before anything is checked, since a wrong argument should not have to wait for damage. */
export function checkAreCopies(devices: readonly BlockDevice[], { crcSeed }: Geometry): void {
  for (const device of devices) {
    const [best] = rankSuperblocks(readSuperblocks(new LenientDevice(device)));
    if (best?.fields.crcSeed === crcSeed) continue;
    throw new LfsError(
      'invalid-argument',
      `${device.name} ${best ? 'is another volume' : 'holds no volume'}, so there is nothing to heal from`,
      'Give a backup set or an older image of this very volume. One made by `receive` or `mkfs --from` will not do.',
    );
  }
}

export class OlderCopies implements Donors {
  /** Of the volume that is being healed, once that is known. */
  own?: Metadata;
  private readonly copies: Copy[];
  private listed?: { start: number; pointers: Map<number, number> };

  constructor(
    devices: readonly BlockDevice[],
    private readonly geometry: Geometry,
  ) {
    this.copies = devices.map((device) => new Copy(device, geometry));
  }

  *offers(reader: LogReader, address: number, log: Log | undefined): Generator<Buffer> {
    for (const copy of this.copies) {
      yield copy.reader.readBlock(address);
      const moved = log && copy.virtualBlock(this.pointersIn(reader, log).get(address));
      if (moved) yield moved;
    }
  }

  restore(reader: LogReader, start: number, aids: RestoreAids, sequence?: number): Restoration | undefined {
    const found = reader.logAt(start);
    const own = found && reader.summaryIsIntact(found) ? found : undefined;
    for (const copy of this.copies) {
      const theirs = copy.reader.logAt(start);
      const isSame =
        theirs &&
        (own
          ? own.header.summarySum === theirs.header.summarySum
          : this.isOfThisLap(reader, copy, theirs, sequence));
      const log = own ?? (isSame ? theirs : undefined);
      if (!log || log.header.blocks * this.geometry.blockSize > MAX_LOG_BYTES) continue;
      const ways = [
        isSame && ((address: number) => copy.reader.readBlock(address)),
        own && ((address: number) => copy.virtualBlock(this.pointersIn(reader, own).get(address))),
      ];
      for (const offer of ways) {
        const image = offer && new LogImage(reader, start, log.header.blocks);
        if (image && mix(image, offer))
          return { start, end: logEnd(log), mends: image.mends(aids), wrong: new Set(), isBorrowed: true };
      }
    }
    return undefined;
  }

  private pointersIn(reader: LogReader, log: Log): Map<number, number> {
    if (this.listed?.start !== log.start) {
      const blocks = orUndefined(() => reader.blocks(log)) ?? [];
      this.listed = {
        start: log.start,
        pointers: new Map(blocks.map(({ address, pointer }) => [address, pointer])),
      };
    }
    return this.listed.pointers;
  }

  /** With our summary gone, the copy's log verifies by itself even if the segment has been reused since. */
  private isOfThisLap(reader: LogReader, copy: Copy, theirs: Log, sequence: number | undefined): boolean {
    if (!copy.reader.summaryIsIntact(theirs)) return false;
    const neighbours = [...copy.reader.logsOf(this.geometry.segmentOf(theirs.start))].flatMap(
      ({ start }) => reader.logAt(start) ?? [],
    );
    sequence ??= neighbours.find((log) => reader.summaryIsIntact(log))?.header.sequence;
    if (sequence !== undefined) return sequence === theirs.header.sequence;
    const { dat } = this.own ?? {};
    return (orUndefined(() => copy.reader.blocks(theirs)) ?? []).some(
      ({ ino, pointer, key, level, address }) =>
        orUndefined(() => {
          if (ino === DAT_INO) return dat?.file.map.lookup(key, level) === address;
          const entry = dat?.entry(pointer);
          return entry?.block === address && entry.start <= theirs.header.cno;
        }),
    );
  }
}

/** Takes all the offers that differ, or if there are few, any choice of them, until the log's checksum holds. */
function mix(image: LogImage, offer: (address: number) => Buffer | undefined): boolean {
  const choices = Array.from({ length: image.blocks }, (_, index) => index).flatMap((index) => {
    const theirs = offer(image.start + index);
    return theirs && !theirs.equals(image.block(index))
      ? { index, theirs, ours: Buffer.from(image.block(index)) }
      : [];
  });
  const mixtures = choices.length <= MAX_MIXED_BLOCKS ? Math.max(1, 2 ** choices.length - 1) : 1;
  for (let kept = 0; kept < mixtures; kept++) {
    for (const [at, { index, theirs, ours }] of choices.entries())
      (at < MAX_MIXED_BLOCKS && kept & (1 << at) ? ours : theirs).copy(image.block(index));
    if (image.sum === SummaryHeader.fields.dataSum.get(image.data, 0)) return true;
  }
  return false;
}
