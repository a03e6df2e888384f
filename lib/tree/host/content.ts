import fs from 'node:fs';
import { dataRuns, readBuffer, readFully } from '../../base/bytes.js';
import { hasErrno, LfsError, onHost } from '../../base/errors.js';
import { native, SEEK_DATA, SEEK_HOLE } from '../../base/host/native.js';
import { type HostStat, statOpen } from './stat.js';
import type { Extent, FileContent } from '../tree-node.js';

const SCAN_BYTES = 1 << 20;

function changed(): LfsError {
  return new LfsError('io', 'it changed while it was being read');
}

/** The data of an open host file, which must stay as it was when it was listed. */
export class HostContent implements FileContent {
  constructor(
    private readonly fd: number,
    private readonly listed: HostStat,
  ) {}

  extents(): Iterable<Extent> {
    const { size, allocated } = this.listed;
    if (allocated >= size) return size > 0 ? [{ offset: 0, length: size }] : [];
    const lseek = native('lseek');
    return lseek
      ? this.seekExtents((from, whence) => Number(lseek(this.fd, from, whence)))
      : this.scanExtents();
  }

  private *seekExtents(lseek: (from: number, whence: number) => number): Generator<Extent> {
    const { size } = this.listed;
    const seek = (from: number, whence: number, otherwise: number): number => {
      try {
        return Math.min(size, lseek(from, whence));
      } catch (error) {
        return hasErrno(error, 'ENXIO') ? size : otherwise;
      }
    };
    for (let offset = seek(0, SEEK_DATA, 0); offset < size;) {
      const end = Math.max(offset + 1, seek(offset, SEEK_HOLE, size));
      yield { offset, length: end - offset };
      offset = seek(end, SEEK_DATA, end);
    }
  }

  /** With no way to ask where the holes are, read the file to see. */
  private *scanExtents(): Generator<Extent> {
    const { size } = this.listed;
    const buffer = readBuffer(Math.min(size, SCAN_BYTES));
    for (let start = 0; start < size; start += SCAN_BYTES) {
      const data = buffer.subarray(0, Math.min(SCAN_BYTES, size - start));
      this.read(data, start);
      yield* dataRuns(data, start);
    }
  }

  read(into: Buffer, offset: number): void {
    if (onHost('read it', () => readFully(this.fd, into, offset)) < into.length) throw changed();
  }

  verify(): void {
    if (!onHost('read it', () => statOpen(this.fd)).isSameVersion(this.listed)) throw changed();
  }

  close(): void {
    fs.closeSync(this.fd);
  }
}

/** A file that has been read already. */
export class HeldContent implements FileContent {
  constructor(private readonly held: Buffer) {}

  readWhole(): Buffer {
    return this.held;
  }

  extents(): Extent[] {
    return [{ offset: 0, length: this.held.length }];
  }

  read(into: Buffer, offset: number): void {
    this.held.copy(into, 0, offset);
  }

  close(): void {
    // The memory is not its own.
  }
}
