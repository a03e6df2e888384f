import { LfsError } from '../../dist/lib/index.js';

export const SECTOR = 512;

/** A BlockDevice over `image`. `bad` maps a sector to `heals`, if a write cures it, or `hard`, if writes fail too. */
export class FailingDisk {
  name = 'the wreck';
  writes = 0;
  /** If this is set, the tools plan their reads until one fails, as they do on a real disk. */
  isSlow = false;

  constructor(image, bad, isSlow = false) {
    Object.assign(this, { image, size: image.length, bad: new Map(bad), isSlow });
  }

  badIn(offset, length) {
    const found = [];
    for (
      let sector = Math.floor(offset / SECTOR);
      this.bad.size > 0 && sector * SECTOR < offset + length;
      sector++
    )
      if (this.bad.has(sector)) found.push(sector);
    return found;
  }

  isBad = (offset, length) => this.badIn(offset, length).length > 0;

  read(into, offset) {
    this.checkRange(offset, into.length);
    if (this.isBad(offset, into.length)) {
      this.isSlow = false;
      throw ioError(`read ${this.name} at byte ${offset}`);
    }
    this.image.copy(into, 0, offset, offset + into.length);
  }

  /** As on a disk, what comes before the sector that fails is written. */
  write(data, offset) {
    this.checkRange(offset, data.length);
    this.writes++;
    for (const sector of this.badIn(offset, data.length)) {
      if (this.bad.get(sector) === 'hard') {
        data.copy(this.image, offset, 0, Math.max(0, sector * SECTOR - offset));
        throw ioError(`write ${this.name}`);
      }
      this.bad.delete(sector);
    }
    data.copy(this.image, offset);
  }

  flush() {}

  close() {}

  checkRange(offset, length) {
    if (Number.isSafeInteger(offset) && offset >= 0 && offset + length <= this.size) return;
    throw new LfsError(
      'io',
      `bytes ${offset} to ${offset + length} lie outside ${this.name}, which has ${this.size}`,
    );
  }
}

/** What FileDevice makes of EIO. */
const ioError = (action) =>
  new LfsError('io', `cannot ${action}: i/o error`, 'Check the disk and the system log.');
