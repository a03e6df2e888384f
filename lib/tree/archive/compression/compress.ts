import { constants, deflateRawSync } from 'node:zlib';
import { LfsError } from '../../../base/errors.js';
import { runProgram } from '../../../base/host/programs.js';
import { MIB } from '../../../base/units.js';
import { checksum } from '../../../format/checksum.js';
import { missingProgram } from './decompress.js';
import type { Compression } from './formats.js';
import { type Codec, openCodec } from './libraries.js';

/** With no name or time, so that equal archives compress to equal bytes. */
const GZIP_HEADER = Buffer.from('1f8b0800000000000003', 'hex');

/** Gives `compress` the input in pieces of about `bytes`. */
function inPieces(bytes: number, compress: (piece: Buffer, isLast: boolean) => Buffer[]): Codec {
  let [held, length]: [Buffer[], number] = [[], 0];
  return {
    *push(data) {
      if (data) held.push(Buffer.from(data));
      if (data && (length += data.length) < bytes) return;
      const piece = Buffer.concat(held);
      [held, length] = [[], 0];
      yield* compress(piece, !data);
    },
    close: () => {},
  };
}

/** zlib's streams are asynchronous, and a copy is not. Pieces that each end on a whole byte make one stream too. */
function gzip(): Codec {
  let [sum, length] = [0xffffffff, 0];
  return inPieces(MIB, (piece, isLast) => {
    const parts = length === 0 ? [GZIP_HEADER] : [];
    if (piece.length > 0) [sum, length] = [checksum(sum, piece), length + piece.length];
    const deflated = deflateRawSync(piece, {
      finishFlush: isLast ? constants.Z_FINISH : constants.Z_SYNC_FLUSH,
    });
    if (!isLast) return [...parts, deflated];
    const trailer = Buffer.alloc(8);
    trailer.writeUInt32LE(length % 2 ** 32, trailer.writeUInt32LE(~sum >>> 0));
    return [...parts, deflated, trailer];
  });
}

/** Without the library, each piece becomes a stream of its own. */
function byProgram(program: Compression): Codec {
  return inPieces(32 * MIB, (input) => {
    const { error, status, stdout, stderr } = runProgram(program, ['-c'], { input, maxBuffer: Infinity });
    if (status === 0) return [stdout];
    throw error ? missingProgram(program) : new LfsError('io', `${program} failed: ${String(stderr).trim()}`);
  });
}

export function openCompressor(format: Compression): Codec {
  return format === 'gzip' ? gzip() : (openCodec(format, 'compress') ?? byProgram(format));
}
