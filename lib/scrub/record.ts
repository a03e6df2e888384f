// What a scrub keeps in the directory of the seals: those seals, and when it last read each segment.
import fs from 'node:fs';
import { writeFully } from '../base/bytes.js';
import { attempt, LfsError, onHost, unlessThrowing } from '../base/errors.js';
import { makeDirectories } from '../base/host/directories.js';
import { hostPath } from '../base/names.js';
import { tryLock } from '../device/host/exclusive.js';
import { decodeSlot, encodeSlot, type ProgressSlot, SLOT_BYTES } from '../format/own/scrub-progress.js';
import type { Geometry } from '../format/geometry.js';
import type { SegmentSeal } from '../format/own/segment-seal.js';
import { PRIVATE, readCacheFile, SealDirectory, type SealName } from '../outside-seals/directory.js';

const { O_RDONLY, O_RDWR, O_CREAT, O_NOFOLLOW, O_NONBLOCK } = fs.constants;

/** Without a directory, it lasts only as long as the scrub. */
export class ScrubRecord {
  readonly seals?: SealDirectory;
  readonly progressPath?: string;
  /** The first failure to write. The scrub goes on verifying and mending, and makes no more seals. */
  failure?: LfsError;
  private readonly slots: Buffer;
  private fd?: number;
  private isWritable = true;

  constructor(
    private readonly geometry: Geometry,
    root: string | undefined,
  ) {
    this.slots = Buffer.alloc(geometry.segments * SLOT_BYTES);
    if (root === undefined) return;
    const { path } = (this.seals = new SealDirectory(root, geometry));
    const progress = (this.progressPath = `${path}/progress`);
    const fd = this.open(root, path, progress);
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

  /** Returns whether it wrote the seal. */
  store(seal: SegmentSeal): boolean {
    return !this.failure && (this.writing((seals) => seals.store(seal)) ?? false);
  }

  /** It goes on after a failure, since a directory that is full gets room in no other way. */
  remove(name: SealName): void {
    this.writing((seals) => seals.remove(name));
  }

  close(): void {
    if (this.fd !== undefined) fs.closeSync(this.fd);
  }

  /** Linux remounts a damaged volume read-only. If the seals lie on it, that is just when they are needed. */
  private open(root: string, path: string, progress: string): number {
    const openProgress = (flags: number): number =>
      fs.openSync(hostPath(progress), flags | O_NOFOLLOW | O_NONBLOCK, PRIVATE.file);
    const forWriting = (): number => {
      for (const directory of [root, path]) makeDirectories(directory, PRIVATE.directory);
      // A copy may have been made with wider permissions.
      if (fs.statSync(hostPath(path)).mode & 0o077)
        unlessThrowing(() => fs.chmodSync(hostPath(path), PRIVATE.directory));
      return openProgress(O_RDWR | O_CREAT);
    };
    const opened = attempt(() => onHost(`keep seals in ${root}`, forWriting));
    if (!(opened instanceof LfsError)) return opened;
    const fd = unlessThrowing(() => openProgress(O_RDONLY));
    if (fd === undefined) throw opened;
    [this.failure, this.isWritable] = [opened, false];
    return fd;
  }

  private writing<T>(change: (seals: SealDirectory) => T): T | undefined {
    const result = this.seals && this.isWritable ? attempt(() => change(this.seals!)) : undefined;
    if (!(result instanceof LfsError)) return result;
    this.failure ??= result;
    return undefined;
  }
}
