// One table describes each structure. It drives decoding, encoding, `dump` and the damage tests.
import { corrupt } from '../base/errors.js';

export interface Field<Value> {
  readonly offset: number;
  readonly size: number;
  /** How `dump` shows the value: a bit names list, or a kind. */
  readonly show?: 'hex' | 'octal' | 'time' | readonly string[];
  get(buffer: Buffer, base: number): Value;
  set(buffer: Buffer, base: number, value: Value): void;
}

type Show = Field<unknown>['show'];
type Fields = Record<string, Field<unknown>>;
type Values<Table extends Fields> = { [Name in keyof Table]: ReturnType<Table[Name]['get']> };
export type Decoded<Codec> = Codec extends Struct<infer Table> ? Values<Table> : never;

const WORD = 2 ** 32;
const ALL_ONES = WORD - 1;

/**
 * All ones reads as Infinity, the format's "for ever". Any other value past 2^53 reads rounded, and so
 * fails every range check and cannot be written back.
 */
export function readU64(buffer: Buffer, at: number): number {
  const low = buffer.readUInt32LE(at);
  const high = buffer.readUInt32LE(at + 4);
  if (high === 0) return low;
  return high === ALL_ONES && low === ALL_ONES ? Infinity : high * WORD + low;
}

export function writeU64(buffer: Buffer, at: number, value: number): void {
  const forever = value === Infinity;
  if (!forever && (!Number.isSafeInteger(value) || value < 0))
    throw corrupt(`${value} is out of range for a count`);
  buffer.writeUInt32LE(forever ? ALL_ONES : value >>> 0, at);
  buffer.writeUInt32LE(forever ? ALL_ONES : Math.floor(value / WORD), at + 4);
}

export const u8 = (offset: number, show?: Show): Field<number> => ({
  offset,
  size: 1,
  show,
  get: (buffer, base) => buffer.readUInt8(base + offset),
  set: (buffer, base, value) => buffer.writeUInt8(value, base + offset),
});

export const u16 = (offset: number, show?: Show): Field<number> => ({
  offset,
  size: 2,
  show,
  get: (buffer, base) => buffer.readUInt16LE(base + offset),
  set: (buffer, base, value) => buffer.writeUInt16LE(value, base + offset),
});

export const u32 = (offset: number, show?: Show): Field<number> => ({
  offset,
  size: 4,
  show,
  get: (buffer, base) => buffer.readUInt32LE(base + offset),
  set: (buffer, base, value) => buffer.writeUInt32LE(value, base + offset),
});

export const u64 = (offset: number, show?: Show): Field<number> => ({
  offset,
  size: 8,
  show,
  get: (buffer, base) => readU64(buffer, base + offset),
  set: (buffer, base, value) => writeU64(buffer, base + offset, value),
});

/** For fields whose every bit matters. */
export const bits64 = (offset: number): Field<bigint> => ({
  offset,
  size: 8,
  show: 'hex',
  get: (buffer, base) => buffer.readBigUInt64LE(base + offset),
  set: (buffer, base, value) => buffer.writeBigUInt64LE(value, base + offset),
});

export const signedSeconds = (offset: number): Field<bigint> => ({
  offset,
  size: 8,
  show: 'time',
  get: (buffer, base) => buffer.readBigInt64LE(base + offset),
  set: (buffer, base, value) => buffer.writeBigInt64LE(value, base + offset),
});

/** Reads as a view of the buffer, not a copy. */
export const bytes = (offset: number, size: number): Field<Buffer> => ({
  offset,
  size,
  get: (buffer, base) => buffer.subarray(base + offset, base + offset + size),
  set: (buffer, base, value) => {
    const copied = value.copy(buffer, base + offset, 0, Math.min(size, value.length));
    if (copied < size) buffer.fill(0, base + offset + copied, base + offset + size);
  },
});

export class Struct<Table extends Fields> {
  private readonly entries: [string, Field<unknown>][];
  private readonly shape: Record<string, unknown>;

  constructor(
    readonly size: number,
    readonly fields: Table,
  ) {
    this.entries = Object.entries(fields);
    this.shape = Object.fromEntries(this.entries.map(([name]) => [name, null]));
  }

  decode(buffer: Buffer, base = 0): Values<Table> {
    const values = { ...this.shape };
    for (const entry of this.entries) values[entry[0]] = entry[1].get(buffer, base);
    return values as Values<Table>;
  }

  /** Writes only the given fields, so whatever else is in `buffer` is preserved. */
  encode(values: Partial<Values<Table>>, buffer: Buffer = Buffer.alloc(this.size), base = 0): Buffer {
    for (const entry of this.entries) {
      const value = values[entry[0]];
      if (value !== undefined) entry[1].set(buffer, base, value);
    }
    return buffer;
  }
}
