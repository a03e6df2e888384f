export type FileType = 'file' | 'dir' | 'symlink' | 'char' | 'block' | 'fifo' | 'socket';

export interface DeviceNumber {
  major: number;
  minor: number;
}

export const PERMISSION_BITS = 0o7777;

export const TYPE_BITS: Readonly<Record<FileType, number>> = {
  fifo: 0o010000,
  char: 0o020000,
  dir: 0o040000,
  block: 0o060000,
  file: 0o100000,
  symlink: 0o120000,
  socket: 0o140000,
};

const TYPES: (FileType | undefined)[] = [];
for (const [type, bits] of Object.entries(TYPE_BITS)) TYPES[bits >> 12] = type as FileType;

export function typeOfMode(mode: number): FileType | undefined {
  return TYPES[(mode >> 12) & 0xf];
}

export function isDevice(type: FileType | undefined): boolean {
  return type === 'char' || type === 'block';
}

/** Whether an inode of this type has a block map. The others keep a device number in its place. */
export function hasBlocks(type: FileType | undefined): boolean {
  return type === 'file' || type === 'dir' || type === 'symlink';
}

/** Linux's dev_t, which is also the on-disk form: 12 bits of major between the halves of a 20-bit minor. */
export function splitDevice(code: number): DeviceNumber {
  return { major: (code >>> 8) & 0xfff, minor: (code & 0xff) | ((code >>> 12) & 0xfff00) };
}

export function joinDevice({ major, minor }: DeviceNumber): number {
  return ((minor & 0xff) | (major << 8) | ((minor & 0xfff00) << 12)) >>> 0;
}

export const [MAX_MAJOR, MAX_MINOR] = [2 ** 12 - 1, 2 ** 20 - 1];
