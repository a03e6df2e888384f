// What a scrub keeps in the directory of the seals: those seals, and when it last read each segment.
import fs from 'node:fs';
import { writeFully } from '../base/bytes.js';
import { attempt, LfsError, onHost, unlessThrowing } from '../base/errors.js';
import { makeDirectories } from '../base/host/directories.js';
import { hostPath } from '../base/names.js';
import { tryLock } from '../device/host/exclusive.js';
import { decodeSlot, encodeSlot, type ProgressSlot, SLOT_BYTES } from '../format/own/scrub-progress.js';
import type { Geometry } from '../format/geometry.js';
import { PRIVATE, readCacheFile, SealDirectory } from '../outside-seals/directory.js';

const { O_RDWR, O_CREAT, O_NOFOLLOW, O_NONBLOCK } = fs.constants;

/** Without a directory, it lasts only as long as the scrub. */
export class ScrubRecord {
  readonly seals?: SealDirectory;
  readonly progressPath?: string;
  /** The first failure to write. The scrub goes on verifying, and writes nothing more. */
  failure?: LfsError;
  private readonly slots: Buffer;
  private fd?: number;

  constructor(
    private readonly geometry: Geometry,
    root: string | undefined,
  ) {
    this.slots = Buffer.alloc(geometry.segments * SLOT_BYTES);
    if (root === undefined) return;
    const { path } = (this.seals = new SealDirectory(root, geometry));
    const progress = (this.progressPath = `${path}/progress`);
    const fd = onHost(`keep seals in ${root}`, () => {
      for (const directory of [root, path]) makeDirectories(directory, PRIVATE.directory);
      // A copy may have been made with wider permissions.
      if (fs.statSync(hostPath(path)).mode & 0o077)
        unlessThrowing(() => fs.chmodSync(hostPath(path), PRIVATE.directory));
      return fs.openSync(hostPath(progress), O_RDWR | O_CREAT | O_NOFOLLOW | O_NONBLOCK, PRIVATE.file);
    });
    if (!tryLock(progress, fd)) {
      fs.closeSync(fd);
      throw new LfsError('busy', `another scrub is using ${root}`, 'Wait for it to finish.');
    }
    this.fd = fd;
    readCacheFile(progress, this.slots.length)?.copy(this.slots);
  }

  slotOf(segment: number): ProgressSlot | undefined {
    return decodeSlot(this.slots, segment, this.geometry.crcSeed);
  }

  noteRead(segment: number, values: ProgressSlot): void {
    const [slot, offset] = [encodeSlot(values, segment, this.geometry.crcSeed), segment * SLOT_BYTES];
    slot.copy(this.slots, offset);
    this.writing(() => onHost(`write ${this.progressPath}`, () => writeFully(this.fd!, slot, offset)));
  }

  /** Runs a change to the directory, if there is one that has not failed. */
  writing<T>(change: (seals: SealDirectory) => T): T | undefined {
    const result = this.seals && !this.failure ? attempt(() => change(this.seals!)) : undefined;
    if (!(result instanceof LfsError)) return result;
    this.failure = result;
    return undefined;
  }

  close(): void {
    if (this.fd !== undefined) fs.closeSync(this.fd);
  }
}
