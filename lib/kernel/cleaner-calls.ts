// The requests that a cleaner makes of the kernel. The kernel checks next to nothing: it frees what it is told to.
import { corrupt, hasErrno, hostError, LfsError, onHost } from '../base/errors.js';
import { addressOf, native } from '../base/host/native.js';
import type { Decoded, Field, Struct } from '../format/struct.js';
import {
  ArrayArgument,
  BlockToMove,
  DatBlockInfo,
  NumberItem,
  Period,
  Request,
  SegmentCounts,
  TrimRange,
  UsageUpdate,
  VirtualBlockInfo,
} from './ioctls.js';
import { type KernelVolume, notAdministrator, readOnlyMount } from './kernel-volume.js';

type AnyStruct = Struct<Record<string, Field<unknown>>>;

/** All that one pass does, which the kernel commits as one checkpoint. */
export interface CleaningOrder {
  /** The kernel writes the files in the reverse of this order, and each file's blocks by offset. */
  moves: readonly BlockToMove[];
  /** The checkpoints to delete. If a snapshot is among them, the kernel frees nothing. */
  periods: readonly Period[];
  /** The virtual blocks to free, ascending. */
  freed: readonly number[];
  datBlocks: readonly DatBlockInfo[];
  segments: readonly number[];
}

const NO_ORDER: CleaningOrder = { moves: [], periods: [], freed: [], datBlocks: [], segments: [] };

/** Items in memory of their own, which never moves, since the kernel is given its address. */
class ItemArray<Item extends AnyStruct> {
  private readonly memory: Buffer;
  private readonly count: number;

  constructor(
    private readonly item: Item,
    values: readonly Partial<Decoded<Item>>[],
  ) {
    this.count = values.length;
    this.memory = Buffer.allocUnsafeSlow(Math.max(1, this.count) * item.size).fill(0);
    values.forEach((value, index) => item.encode(value, this.memory, index * item.size));
  }

  describe(): Buffer {
    const { memory, count, item } = this;
    return ArrayArgument.encode({ address: addressOf(memory), count, itemSize: item.size });
  }

  decode(): Decoded<Item>[] {
    const { memory, count: length, item } = this;
    return Array.from({ length }, (_, index) => item.decode(memory, index * item.size) as Decoded<Item>);
  }
}

export class CleanerCalls {
  /** Those of the request that is under way. The kernel has only their addresses, which would not keep them from being collected. */
  private arrays: ItemArray<AnyStruct>[] = [];

  constructor(private readonly kernel: KernelVolume) {}

  segmentCounts(): SegmentCounts {
    const argument = SegmentCounts.encode({});
    return SegmentCounts.decode(this.kernel.call(Request.segmentCounts, argument, 'ask the kernel about'));
  }

  /** A virtual block that has been freed may still show its last address. */
  virtualBlocks(pointers: readonly number[]): VirtualBlockInfo[] {
    const items = pointers.map((pointer) => ({ pointer }));
    return this.ask(Request.virtualBlocks, new ItemArray(VirtualBlockInfo, items));
  }

  /** `current` is 0 for a block that the DAT no longer has. */
  datBlocks(blocks: readonly Omit<DatBlockInfo, 'current'>[]): DatBlockInfo[] {
    return this.ask(Request.datBlocks, new ItemArray(DatBlockInfo, blocks));
  }

  /** The cleaner's lock must have been held since the order was decided. If it does not fit, the kernel tries again for ever. */
  clean({ moves, periods, freed, datBlocks, segments }: CleaningOrder): void {
    const numbers = (values: readonly number[]): ItemArray<typeof NumberItem> =>
      new ItemArray(
        NumberItem,
        values.map((value) => ({ value })),
      );
    this.arrays = [
      new ItemArray(BlockToMove, moves),
      new ItemArray(Period, periods),
      numbers(freed),
      new ItemArray(DatBlockInfo, datBlocks),
      numbers(segments),
    ];
    try {
      const argument = Buffer.concat(this.arrays.map((array) => array.describe()));
      native('ioctl')!(this.kernel.fd, Request.cleanSegments, argument);
    } catch (error) {
      throw this.explain(error);
    } finally {
      this.arrays = [];
    }
  }

  /** Makes a checkpoint of what has been written. If the log has entered a new segment, this also updates one superblock. */
  syncFileSystem(): void {
    onHost(`sync ${this.kernel.directory}`, () => native('syncfs')!(this.kernel.fd));
  }

  /** With the lock held. An order to clean nothing updates one superblock, if the last update was over ten seconds ago. */
  updateSuperblock(): void {
    this.clean(NO_ORDER);
  }

  /** Makes the next sync write a checkpoint, even on a volume that is too full for any file to change. It changes no field. */
  touchSufile(): void {
    this.ask(Request.updateUsages, new ItemArray(UsageUpdate, [{ segment: 0, fields: 0 }]));
  }

  /** Discards all clean segments, and returns their bytes. Undefined if the storage cannot do that. */
  trim(): number | undefined {
    const range = TrimRange.encode({ length: Infinity });
    try {
      native('ioctl')!(this.kernel.fd, Request.trim, range);
      return TrimRange.decode(range).length;
    } catch (error) {
      if (hasErrno(error, 'ENOTSUP', 'EOPNOTSUPP')) return undefined;
      throw hostError(error, `discard the clean segments of ${this.kernel.directory}`);
    }
  }

  private ask<Item extends AnyStruct>(request: number, array: ItemArray<Item>): Decoded<Item>[] {
    try {
      native('ioctl')!(this.kernel.fd, request, array.describe());
      return array.decode();
    } catch (error) {
      if (hasErrno(error, 'ENOENT')) throw corrupt('a summary lists a virtual block that the DAT lacks');
      throw hostError(error, `ask the kernel about ${this.kernel.directory}`);
    }
  }

  private explain(error: unknown): unknown {
    const { directory } = this.kernel;
    if (hasErrno(error, 'EPERM')) return notAdministrator(directory, 'cleaning');
    if (hasErrno(error, 'EROFS')) return readOnlyMount(directory);
    if (!hasErrno(error, 'EBUSY')) return hostError(error, `clean ${directory}`);
    return new LfsError(
      'busy',
      `the kernel refuses to clean ${directory}, because another cleaner is at work or a snapshot is in the way`,
      'Cleaners and programs that make snapshots take turns through /dev/shm, so run them all outside any container or sandbox. If they are, the cpfile may be damaged: run `lfs fsck`.',
    );
  }
}
