// The requests that Linux's NILFS2 driver takes, and their structures, as on a 64-bit little-endian machine.
import { bits64, type Decoded, Struct, u16, u32, u64 } from '../format/struct.js';

export const MODE = { checkpoint: 0, snapshot: 1 };

export const CheckpointMode = new Struct(16, { cno: u64(0), mode: u32(8) });
export const CheckpointNumber = new Struct(8, { cno: u64(0) });

export const CheckpointCounts = new Struct(24, { next: u64(0), checkpoints: u64(8), snapshots: u64(16) });
export const InodeGeneration = new Struct(8, { generation: u32(0) });

/** Describes an array of `count` items, which the kernel fills from item `first` on, and then sets `count`. */
export const ArrayArgument = new Struct(24, {
  address: bits64(0),
  count: u32(8),
  itemSize: u16(12),
  mode: u16(14),
  first: u64(16),
});

/** Its flags are those of a checkpoint in the cpfile. */
export const KernelCheckpoint = new Struct(56, {
  flags: u32(0),
  cno: u64(8),
  created: u64(16, 'time'),
  nextSnapshot: u64(48),
});
export type KernelCheckpoint = Decoded<typeof KernelCheckpoint>;

export const SegmentCounts = new Struct(48, {
  segments: u64(0),
  clean: u64(8),
  /** A mount after a crash may start from either superblock, and needs the logs from this sequence number on. */
  protectedSequence: u64(40),
});
export type SegmentCounts = Decoded<typeof SegmentCounts>;

/** The kernel fills in the rest for `pointer`, from the DAT that it has in memory. */
export const VirtualBlockInfo = new Struct(32, {
  pointer: u64(0),
  start: u64(8),
  end: u64(16),
  address: u64(24),
});
export type VirtualBlockInfo = Decoded<typeof VirtualBlockInfo>;

/** A block of a file that the kernel is to move. Its level is 0 for data, and 1 for any node. */
export const BlockToMove = new Struct(64, {
  ino: u64(0),
  cno: u64(8),
  pointer: u64(16),
  start: u64(24),
  end: u64(32),
  address: u64(40),
  key: u64(48),
  level: u32(56),
});
export type BlockToMove = Decoded<typeof BlockToMove>;

/** A block of the DAT itself, as a summary lists it. The kernel fills in `current`, where the DAT has that block now. */
export const DatBlockInfo = new Struct(40, {
  ino: u64(0),
  address: u64(8),
  current: u64(16),
  key: u64(24),
  level: u32(32),
});
export type DatBlockInfo = Decoded<typeof DatBlockInfo>;

/** The checkpoints [start, end). */
export const Period = new Struct(16, { start: u64(0), end: u64(8) });
export type Period = Decoded<typeof Period>;

/** `fields` has a bit for each field of the segment's usage that is to be set. */
export const UsageUpdate = new Struct(32, { segment: u64(0), fields: u32(8) });

export const NumberItem = new Struct(8, { value: u64(0) });

/** In bytes. The kernel sets `length` to what it has discarded. */
export const TrimRange = new Struct(24, { start: u64(0), length: u64(8), minLength: u64(16) });

/** A struct flock, for the locks that belong to one opening of a file. */
export const RangeLock = new Struct(32, { type: u16(0), start: u64(8), length: u64(16) });
export const LOCK_TYPE = { read: 0, write: 1, none: 2 };
export const [F_OFD_GETLK, F_OFD_SETLK] = [36, 37];

const [TAKES, GIVES] = [1, 2];

const request = (direction: number, number: number, { size }: { size: number }, family = 'n'): number =>
  ((direction << 30) | (size << 16) | (family.charCodeAt(0) << 8) | number) >>> 0;

export const Request = {
  changeMode: request(TAKES, 0x80, CheckpointMode),
  deleteCheckpoint: request(TAKES, 0x81, CheckpointNumber),
  checkpoints: request(GIVES, 0x82, ArrayArgument),
  checkpointCounts: request(GIVES, 0x83, CheckpointCounts),
  segmentUsages: request(GIVES, 0x84, ArrayArgument),
  segmentCounts: request(GIVES, 0x85, SegmentCounts),
  virtualBlocks: request(TAKES | GIVES, 0x86, ArrayArgument),
  datBlocks: request(TAKES | GIVES, 0x87, ArrayArgument),
  cleanSegments: request(TAKES, 0x88, { size: 5 * ArrayArgument.size }),
  updateUsages: request(TAKES, 0x8d, ArrayArgument),
  trim: request(TAKES | GIVES, 121, TrimRange, 'X'),
  sync: request(GIVES, 0x8a, CheckpointNumber),
  inodeGeneration: request(GIVES, 1, InodeGeneration, 'v'),
};
