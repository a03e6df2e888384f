// The quickest CRC-32 to hand.
import zlib from 'node:zlib';
import { gated } from './threads/exit-gate.js';
import { MIB } from './units.js';
import { loadModule } from './host/package.js';

type Crc32 = (data: Buffer, previous: number) => number;

/** By now, loading the optional module pays. It uses carry-less multiplication, which Node's zlib does not. */
const LOAD_AFTER_BYTES = 16 * MIB;

/** zlib's arrived in Node 20.15. */
let current = zlib.crc32 as Crc32 | undefined;
let bytesUntilLoad = LOAD_AFTER_BYTES;

function loadAccelerated(): Crc32 | undefined {
  if (process.env.LFS_NO_NATIVE) return undefined;
  try {
    const { crc32 } = loadModule<{ crc32: Crc32 }>('@node-rs/crc32');
    // Logs with wrong checksums would be lost at the next crash, so it must first get a known one right.
    return crc32(Buffer.alloc(4099, 'lfs'), 0xfedcba98) === 0xbcc8481b ? gated(crc32) : undefined;
  } catch {
    return undefined;
  }
}

/** Undefined if there is no native one at all. */
export function crc32For(length: number): Crc32 | undefined {
  if ((bytesUntilLoad -= length) < 0) {
    bytesUntilLoad = Infinity;
    current = gated(loadAccelerated)() ?? current;
  }
  return current;
}
