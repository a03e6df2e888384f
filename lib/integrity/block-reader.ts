// The one way to read the blocks of a log. Its policy says how far they are checked.
import { readBuffer } from '../base/bytes.js';
import { orUndefined } from '../base/errors.js';
import { type BlockDevice, isMediumError } from '../device/block-device.js';
import { LenientDevice } from '../device/lenient-device.js';
import { ReadWindow } from '../device/read-window.js';
import { type Piece, readScattered } from '../device/scattered-read.js';
import type { Geometry } from '../format/geometry.js';
import { type Log, LogReader } from '../log/log-reader.js';
import type { Integrity } from './integrity.js';
import type { BirthOf } from './listings.js';
import { atOnce, type Fetching, fetchInOrder } from './read-plan.js';
import { shapeOf } from './seals/find.js';
import { VerifyFailure } from './verify-failure.js';

/**
 * - `raw` gives what the device has.
 * - `as-mended` adds what has been mended so far, and checks nothing. It is for blocks that have just been verified.
 * - `mend` holds each block against its own checksum, if it has one. It mends what it can, and warns of the rest.
 * - `refuse-wrong` throws instead of warning.
 * - `verify` throws for every block that no checksum vouches for. Without a seal, that reads the whole log, once.
 */
export type ReadPolicy = 'raw' | 'as-mended' | 'mend' | 'refuse-wrong' | 'verify';

const MANY_PIECES = 64;

interface Settings {
  policy: ReadPolicy;
  /** Every policy but `raw` needs it. */
  integrity?: Integrity;
  window?: ReadWindow;
  /** It is called before each read, and may refuse that by throwing. */
  onRead?: (address: number) => void;
}

export class BlockReader {
  constructor(
    readonly device: BlockDevice,
    readonly geometry: Geometry,
    private readonly settings: Settings = { policy: 'raw' },
  ) {}

  with(changes: Partial<Settings>): BlockReader {
    return new BlockReader(this.device, this.geometry, { ...this.settings, ...changes });
  }

  /** One that serves small reads in sequence from a large one. It is only for blocks that are all written already. */
  windowed(): BlockReader {
    return this.with({ window: new ReadWindow(this.device) });
  }

  read(address: number): Buffer {
    return this.readInto(readBuffer(this.geometry.blockSize), address);
  }

  /** Fills `data` with the blocks from `address` on. A file's data `mayBeInSequence`, and its nodes lie in between. */
  readInto(data: Buffer, address: number, order: 'aside' | 'mayBeInSequence' = 'aside'): Buffer {
    const { policy, integrity, window, onRead } = this.settings;
    const offset = address * this.geometry.blockSize;
    onRead?.(address);
    const isMended = policy === 'as-mended' && integrity!.hasMended(address, data.length);
    if (isMended && integrity!.rescue(data, address)) return data;
    try {
      if (window && order === 'aside') window.readAside(data, offset);
      else (window ?? this.device).read(data, offset);
    } catch (error) {
      if (!this.isChecking || !isMediumError(error) || !integrity!.rescue(data, address)) throw error;
    }
    if (this.isChecking) this.check(data, address, integrity!);
    return data;
  }

  /** Fills the parts of `data` that `pieces` name. */
  readPieces(data: Buffer, pieces: Piece[]): void {
    const { window, integrity } = this.settings;
    const isRead = window && pieces.length >= MANY_PIECES && readScattered(this.device, data, pieces);
    if (isRead && !this.isChecking) return;
    for (const { offset, at, length } of pieces) {
      const part = length === data.length ? data : data.subarray(at, at + length);
      if (isRead) this.check(part, offset / this.geometry.blockSize, integrity!);
      else this.readInto(part, offset / this.geometry.blockSize, 'mayBeInSequence');
    }
  }

  /** Has blocks that are about to be read fetched in the order of the disk, with what checking them takes. */
  fetch(addresses: readonly number[]): void {
    atOnce(this.fetching(addresses));
  }

  /** Like `fetch`, in steps. */
  fetching(addresses: readonly number[]): Fetching {
    const { policy, integrity } = this.settings;
    // A log without a seal is read whole when its first block is verified. That is cheapest as the head passes over it.
    const verifyWhole = (log: Log): void => {
      if (!shapeOf(reader, log)) orUndefined(() => integrity!.verify(log.start));
    };
    const reader = integrity?.reader ?? new LogReader(new LenientDevice(this.device), this.geometry);
    return fetchInOrder(reader, addresses, {
      isChecked: this.isChecking,
      onLog: policy === 'verify' ? verifyWhole : undefined,
    });
  }

  /** Sees each address that the DAT gives, and may throw. */
  checkPlace(pointer: number, address: number, birthOf: BirthOf): void {
    if (this.settings.policy === 'verify') this.settings.integrity!.verifyPlace(pointer, address, birthOf);
  }

  private get isChecking(): boolean {
    return this.settings.policy !== 'raw' && this.settings.policy !== 'as-mended';
  }

  private check(data: Buffer, address: number, integrity: Integrity): void {
    const { blockSize } = this.geometry;
    if (data.length > blockSize && integrity.checkBlocks(data, address)) return;
    const restored = integrity.restorer.all.length;
    for (let at = 0; at < data.length;) {
      const block = data.length === blockSize ? data : data.subarray(at, at + blockSize);
      at += this.checkBlock(block, address + at / blockSize, integrity) * blockSize;
    }
    // Damage to a seal hides it until the log's own checksum has failed. The blocks that were read before may be wrong.
    if (this.settings.policy === 'verify' && integrity.restorer.all.length > restored) {
      integrity.reader.device.read(data, address * blockSize);
      this.check(data, address, integrity);
    }
  }

  /** Returns how many blocks have been dealt with, which for a log without a seal is all the rest of it. */
  private checkBlock(block: Buffer, address: number, integrity: Integrity): number {
    const { policy } = this.settings;
    const log = integrity.logs.around(address);
    let isRight = integrity.checkBlocks(block, address);
    if (isRight === false && integrity.restorer.restore(log!.start)) {
      integrity.reader.device.read(block, address * block.length);
      isRight = integrity.checkBlocks(block, address);
    }
    if (isRight) return 1;
    const isCovered = integrity.covers(address);
    if (policy === 'verify') integrity.verify(address, { isWrong: isRight === false });
    else if (policy === 'refuse-wrong' && isCovered) throw new VerifyFailure(address, 'wrong');
    else if (policy === 'mend' && isRight === false)
      integrity.warn(
        `block ${address} is wrong, and cannot be mended; \`lfs fsck --scrub\` names what it belongs to`,
      );
    return log && !isCovered ? log.end - address : 1;
  }
}
