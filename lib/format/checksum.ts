import crcjam from 'crc/calculators/crcjam';
import { readBuffer } from '../base/bytes.js';
import { crc32For } from '../base/crc32.js';

// Below this, a native call costs more than it saves.
const NATIVE_FROM_BYTES = 512;

/** CRC-32 from `seed` with neither inversion. A result is the seed for the bytes that follow. */
export function checksum(seed: number, data: Buffer): number {
  const crc32 = data.length >= NATIVE_FROM_BYTES ? crc32For(data.length) : undefined;
  return (crc32 ? ~crc32(data, ~seed >>> 0) : crcjam(data, seed)) >>> 0;
}

/** Small enough to still be in the processor's cache when it is summed. */
const CHUNK_BYTES = 256 * 1024;
let chunk: Buffer | undefined;

/** What the first four bytes of a log should hold. `read` takes offsets in the log. */
export function sumOfLog(seed: number, length: number, read: (into: Buffer, at: number) => void): number {
  chunk ??= readBuffer(CHUNK_BYTES);
  let sum = seed;
  for (let at = 0; at < length; at += CHUNK_BYTES) {
    const part = length - at < CHUNK_BYTES ? chunk.subarray(0, length - at) : chunk;
    read(part, at);
    sum = checksum(sum, at === 0 ? part.subarray(4) : part);
  }
  return sum;
}

type Joiner = (first: number, second: number) => number;
const joiners = new Map<number, Joiner>();

/** Gives the checksum of two pieces from theirs, where the second is `length` bytes and was seeded with 0. A CRC is linear. */
export function joinerFor(length: number): Joiner {
  if (!joiners.has(length)) joiners.set(length, makeJoiner(length));
  return joiners.get(length)!;
}

function makeJoiner(length: number): Joiner {
  const zeros = Buffer.alloc(length);
  // What becomes of each byte of a checksum over so many zeros.
  const table = new Int32Array(4 * 256);
  for (let bit = 0; bit < 32; bit++) {
    const [moved, row, mask] = [checksum(2 ** bit, zeros), 256 * (bit >> 3), 1 << (bit & 7)];
    for (let value = 0; value < mask; value++) table[row + mask + value] = table[row + value]! ^ moved;
  }
  return (first, second) =>
    (table[first & 255]! ^
      table[256 + ((first >>> 8) & 255)]! ^
      table[512 + ((first >>> 16) & 255)]! ^
      table[768 + (first >>> 24)]! ^
      second) >>>
    0;
}

const POLYNOMIAL = 0xedb88320;

/** The seed from which `data` has the checksum `sum`. Every step of a CRC can be run backwards. */
export function seedOf(sum: number, data: Buffer): number {
  let state = sum;
  for (let at = data.length - 1; at >= 0; at--) {
    for (let bit = 0; bit < 8; bit++)
      state = state & 0x80000000 ? ((state ^ POLYNOMIAL) << 1) | 1 : state << 1;
    state ^= data[at]!;
  }
  return state >>> 0;
}
