// A volume as the kernel that has it mounted sees it. Holding it open keeps the volume from being unmounted.
import fs from 'node:fs';
import { corrupt, hasErrno, hostError, LfsError, onHost, unlessThrowing } from '../base/errors.js';
import { addressOf, native } from '../base/host/native.js';
import { hostPath } from '../base/names.js';
import { type Mount, mountsOfDevice } from '../device/host/mounts.js';
import { nilfsAttribute, numberOf } from '../device/host/sysfs.js';
import { CHECKPOINT_SNAPSHOT, SegmentUsage } from '../format/records.js';
import type { Decoded, Field, Struct } from '../format/struct.js';
import {
  ArrayArgument,
  CheckpointCounts,
  CheckpointMode,
  CheckpointNumber,
  F_OFD_GETLK,
  F_OFD_SETLK,
  KernelCheckpoint,
  LOCK_TYPE,
  MODE,
  RangeLock,
  Request,
} from './ioctls.js';

const { O_RDONLY, O_DIRECTORY } = fs.constants;
const ARRAY_BYTES = 64 * 1024;

/** What has come of a change to a checkpoint. */
export type Outcome = 'done' | 'missing' | 'busy';

/** The whole volume as it is now, with the right to write, is the most useful of its mounts. */
const rankOf = ({ top, snapshot, isViewReadOnly }: Mount): number =>
  snapshot !== undefined ? 3 : top !== '/' ? 2 : Number(isViewReadOnly);

export class KernelVolume {
  /** It has memory of its own, which never moves, since the kernel is given its address. */
  private readonly array = Buffer.allocUnsafeSlow(ARRAY_BYTES);

  private constructor(
    /** Of the device: major and minor, as `8:1`. */
    readonly number: string,
    private readonly mount: Mount,
    /** Of its root directory. */
    readonly fd: number,
  ) {}

  /** `name` is what to call the volume. */
  static open(number: string, name: string): KernelVolume {
    if (!native('ioctl'))
      throw new LfsError(
        'unsupported',
        `${name} is mounted, and lfs cannot talk to the kernel without its optional koffi module`,
        'Reinstall lfs with koffi, on 64-bit Linux. Or unmount the volume.',
      );
    let failure: unknown = new LfsError(
      'unsupported',
      `${name} is mounted, but not where this process can see it`,
      'Run the command outside the container or sandbox, or unmount the volume.',
    );
    for (const mount of mountsOfDevice(number).sort((left, right) => rankOf(left) - rankOf(right))) {
      try {
        const fd = fs.openSync(hostPath(mount.directory), O_RDONLY | O_DIRECTORY);
        // Something else may have been mounted over it.
        if (numberOf(fs.fstatSync(fd).dev) === number) return new KernelVolume(number, mount, fd);
        fs.closeSync(fd);
      } catch (error) {
        failure = hostError(error, `open ${mount.directory}`);
      }
    }
    throw failure;
  }

  get directory(): string {
    return this.mount.directory;
  }

  /** Why this process cannot change snapshots, as far as that shows without trying. */
  get obstacle(): LfsError | undefined {
    const { directory, top, snapshot, isViewReadOnly } = this.mount;
    if (top !== '/' || snapshot !== undefined)
      return new LfsError(
        'unsupported',
        `only ${snapshot === undefined ? 'a part' : 'a snapshot'} of the volume is mounted where this process can see it, at ${directory}`,
        'Mount the whole volume too.',
      );
    if (isViewReadOnly) return readOnlyMount(directory);
    return process.geteuid?.() === 0 ? undefined : notAdministrator(directory);
  }

  /** A path into the root directory that still leads there once the mount has been moved or detached. */
  pathOf(name: string): string {
    return `/proc/self/fd/${this.fd}/${name}`;
  }

  /** Has everything that was written made a checkpoint, if it is not in one yet, and returns the newest. */
  sync(): number {
    return CheckpointNumber.decode(this.call(Request.sync, CheckpointNumber.encode({}), 'sync')).cno;
  }

  /** The number that the next checkpoint will get. */
  nextCheckpoint(): number {
    return this.checkpointCounts().next;
  }

  checkpointCounts(): Decoded<typeof CheckpointCounts> {
    const answer = this.call(Request.checkpointCounts, CheckpointCounts.encode({}), 'ask the kernel about');
    return CheckpointCounts.decode(answer);
  }

  /** All of them, in order. */
  *checkpoints(): Generator<KernelCheckpoint> {
    for (let first = 1; ;) {
      const batch = this.list(Request.checkpoints, KernelCheckpoint, { first, count: Infinity });
      if (batch.length === 0) return;
      for (const checkpoint of batch) {
        if (checkpoint.cno < first || !Number.isSafeInteger(checkpoint.cno))
          throw corrupt(`the cpfile has checkpoint ${checkpoint.cno} out of order`);
        first = checkpoint.cno + 1;
        yield checkpoint;
      }
    }
  }

  /** The first block of the newest log with a super root, which the superblocks name only later. */
  lastLog(): number | undefined {
    const text = nilfsAttribute(this.number, 'segctor/last_pseg_block');
    return text === undefined ? text : Number(text);
  }

  /** Undefined if it has been deleted. */
  checkpoint(cno: number): KernelCheckpoint | undefined {
    const [found] = this.list(Request.checkpoints, KernelCheckpoint, { first: cno, count: 1 });
    return found?.cno === cno ? found : undefined;
  }

  isSnapshot(cno: number): boolean {
    return ((this.checkpoint(cno)?.flags ?? 0) & CHECKPOINT_SNAPSHOT) !== 0;
  }

  /**
   * At least one segment's, and at most `count`. The kernel answers only between two writes of the log, so every write
   * that had begun before this call is on the device when it returns.
   */
  segmentUsages(first: number, count: number): SegmentUsage[] {
    return this.list(Request.segmentUsages, SegmentUsage, { first, count });
  }

  /** The cleaner's lock must be held. It is `busy` for the release of a snapshot that is mounted. */
  setMode(cno: number, mode: keyof typeof MODE): Outcome {
    return this.change(Request.changeMode, CheckpointMode.encode({ cno, mode: MODE[mode] }));
  }

  /** It is `busy` for a snapshot. */
  deleteCheckpoint(cno: number): Outcome {
    return this.change(Request.deleteCheckpoint, CheckpointNumber.encode({ cno }));
  }

  /**
   * Tells other processes whether this one is reading a checkpoint, by a lock on that byte of the root directory. The
   * kernel drops it however the process ends.
   */
  markInUse(cno: number, { isInUse } = { isInUse: true }): void {
    const lock = RangeLock.encode({ type: LOCK_TYPE[isInUse ? 'read' : 'none'], start: cno, length: 1 });
    onHost(`lock ${this.directory}`, () => native('fcntl')!(this.fd, F_OFD_SETLK, lock));
  }

  /** Whether another reader has marked it. */
  isInUse(cno: number): boolean {
    const lock = RangeLock.encode({ type: LOCK_TYPE.write, start: cno, length: 1 });
    onHost(`lock ${this.directory}`, () => native('fcntl')!(this.fd, F_OFD_GETLK, lock));
    return RangeLock.decode(lock).type !== LOCK_TYPE.none;
  }

  /** Where each snapshot is mounted, as far as this process can see. */
  mountedSnapshots(): Map<number, string> {
    const mounts = mountsOfDevice(this.number);
    return new Map(mounts.flatMap(({ snapshot, directory }) => (snapshot ? [[snapshot, directory]] : [])));
  }

  close(): void {
    unlessThrowing(() => fs.closeSync(this.fd));
  }

  /** Makes one request, and returns `argument` with the kernel's answer in it. */
  call(request: number, argument: Buffer, action: string): Buffer {
    try {
      native('ioctl')!(this.fd, request, argument);
      return argument;
    } catch (error) {
      if (hasErrno(error, 'EINTR')) return this.call(request, argument, action);
      throw hasErrno(error, 'EROFS')
        ? readOnlyMount(this.directory)
        : hostError(error, `${action} ${this.directory}`);
    }
  }

  private change(request: number, argument: Buffer): Outcome {
    try {
      native('ioctl')!(this.fd, request, argument);
      return 'done';
    } catch (error) {
      if (hasErrno(error, 'ENOENT')) return 'missing';
      if (hasErrno(error, 'EBUSY')) return 'busy';
      if (hasErrno(error, 'EPERM')) throw notAdministrator(this.directory);
      if (hasErrno(error, 'EROFS')) throw readOnlyMount(this.directory);
      throw hostError(error, `change the checkpoints of ${this.directory}`);
    }
  }

  private list<Item extends Struct<Record<string, Field<unknown>>>>(
    request: number,
    item: Item,
    { first, count }: { first: number; count: number },
  ): Decoded<Item>[] {
    const { array } = this;
    const room = Math.min(count, Math.floor(array.length / item.size));
    const argument = ArrayArgument.encode({
      address: addressOf(array),
      count: room,
      itemSize: item.size,
      first,
    });
    const { count: length } = ArrayArgument.decode(this.call(request, argument, 'ask the kernel about'));
    return Array.from({ length }, (_, index) => item.decode(array, index * item.size) as Decoded<Item>);
  }
}

export function readOnlyMount(directory: string): LfsError {
  return new LfsError(
    'busy',
    `${directory} is mounted read-only`,
    `Mount it for writing with \`mount -o remount,rw ${directory}\`, or unmount it.`,
  );
}

export function notAdministrator(directory: string, action = 'changing the snapshots of'): LfsError {
  return new LfsError(
    'denied',
    `${action} ${directory} needs root, with the capability CAP_SYS_ADMIN`,
    'Run the command with sudo.',
  );
}
