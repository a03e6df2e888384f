// xz, zstd and bzip2 through their makers' libraries, which nearly every Linux has. Node 20 has none of the three, and
// the packages for it either cannot stream or compile code when they are installed.
import { nativeLibrary } from '../../../base/host/native.js';
import { KIB } from '../../../base/units.js';
import type { ReadCompression } from './formats.js';

const CHUNK_BYTES = 256 * KIB;
/** Enough for the largest dictionary that xz makes. */
const XZ_MEMORY = 2 ** 31;

/** What a library says of data that it cannot take. */
export class CodecError extends Error {}

/** Turns one whole stream into another, a piece at a time. */
export interface Codec {
  /** With no `data`, the input has ended. */
  push(data?: Buffer): Generator<Buffer>;
  close(): void;
}

/** How much of the input and of the room is left, and whether a stream ends here. */
type Step = [input: number, room: number, isWhole: boolean];

interface Engine {
  address(memory: Buffer): bigint;
  step(input: bigint, length: number, output: bigint, isLast: boolean): Step;
  close(): void;
}

/** The structures that the libraries are given, as 64-bit words. */
function words(count: number): [BigUint64Array, Buffer] {
  const memory = Buffer.from(new ArrayBuffer(Math.max(256, 8 * count)));
  return [new BigUint64Array(memory.buffer), memory];
}

function check(status: number | bigint, reasons: Record<number, string>): void {
  if (Number(status) !== 0) throw new CodecError(reasons[Number(status)] ?? 'its content is not valid');
}

function xz(compresses: boolean): Engine | undefined {
  const library = nativeLibrary('liblzma.so.5', {
    encoder: 'int lzma_easy_encoder(void *, uint32_t, int)',
    decoder: 'int lzma_auto_decoder(void *, uint64_t, uint32_t)',
    code: 'int lzma_code(void *, int)',
    end: 'void lzma_end(void *)',
  });
  if (!library) return undefined;
  const { encoder, decoder, code, end } = library.calls;
  const [LEVEL, CRC64, CONCATENATED, RUN, FINISH, ENDED, STUCK] = [6, 4, 8, 0, 3, 1, 10];
  const reasons = { 5: 'there is not enough memory', 6: 'it needs more than 2 GiB of memory' };
  const [fields, stream] = words(17);
  check(compresses ? encoder(stream, LEVEL, CRC64) : decoder(stream, XZ_MEMORY, CONCATENATED), reasons);
  return {
    address: library.address,
    step(input, length, output, isLast) {
      [fields[0], fields[1], fields[3], fields[4]] = [input, BigInt(length), output, BigInt(CHUNK_BYTES)];
      const status = code(stream, isLast ? FINISH : RUN);
      if (status !== ENDED && status !== STUCK) check(status, reasons);
      return [Number(fields[1]), Number(fields[4]), status === ENDED];
    },
    close: () => void end(stream),
  };
}

function zstd(compresses: boolean): Engine | undefined {
  const kind = compresses ? 'CCtx' : 'DCtx';
  const library = nativeLibrary('libzstd.so.1', {
    create: `uintptr_t ZSTD_create${kind}()`,
    free: `size_t ZSTD_free${kind}(uintptr_t)`,
    set: `size_t ZSTD_${kind}_setParameter(uintptr_t, int, int)`,
    compress: 'int64_t ZSTD_compressStream2(uintptr_t, void *, void *, int)',
    decompress: 'int64_t ZSTD_decompressStream(uintptr_t, void *, void *)',
    explain: 'const char *ZSTD_getErrorName(int64_t)',
  });
  if (!library) return undefined;
  const { create, free, set, compress, decompress, explain } = library.calls;
  const [CHECKSUM, LARGEST_WINDOW, CONTINUE, END] = [201, 100, 0, 2];
  const [context, [from, source], [to, target]] = [create(), words(3), words(3)];
  if (!context) throw new CodecError('there is not enough memory');
  set(context, ...(compresses ? [CHECKSUM, 1] : [LARGEST_WINDOW, 31]));
  let isWhole = false;
  return {
    address: library.address,
    step(input, length, output, isLast) {
      if (isWhole && length === 0) return [0, CHUNK_BYTES, true];
      from.set([input, BigInt(length), 0n]);
      to.set([output, BigInt(CHUNK_BYTES), 0n]);
      const left = compresses
        ? compress(context, target, source, isLast ? END : CONTINUE)
        : decompress(context, target, source);
      if (left < 0) throw new CodecError(String(explain(left)).toLowerCase());
      isWhole = Number(left) === 0 && (isLast || !compresses);
      return [length - Number(from[2]), CHUNK_BYTES - Number(to[2]), isWhole];
    },
    close: () => void free(context),
  };
}

function bzip2(compresses: boolean): Engine | undefined {
  const name = compresses ? 'BZ2_bzCompress' : 'BZ2_bzDecompress';
  const declarations = {
    start: `int ${name}Init(void *, int, int, int)`,
    code: `int ${name}(void *, int)`,
    end: `int ${name}End(void *)`,
  };
  const library = nativeLibrary('libbz2.so.1', declarations) ?? nativeLibrary('libbz2.so.1.0', declarations);
  if (!library) return undefined;
  const { start, code, end } = library.calls;
  const [LEVEL, RUN, FINISH, ENDED, NO_MAGIC] = [9, 0, 2, 4, -5];
  const [fields, stream] = words(10);
  let state: 'unstarted' | 'open' | 'ended' | 'past the last' = 'unstarted';
  let hasOneWhole = false;
  return {
    address: library.address,
    step(input, length, output, isLast) {
      if (state === 'past the last') return [0, CHUNK_BYTES, true];
      if (length === 0 && (state === 'ended' || (compresses && !isLast)))
        return [0, CHUNK_BYTES, state === 'ended'];
      // The library stops at the end of each stream.
      if (state === 'ended') end(stream);
      if (state !== 'open')
        check(start(stream, compresses ? LEVEL : 0, 0, 0), { [-3]: 'there is not enough memory' });
      [fields[0], fields[3]] = [input, output];
      stream.writeUInt32LE(length, 8);
      stream.writeUInt32LE(CHUNK_BYTES, 32);
      const status = Number(code(stream, isLast ? FINISH : RUN));
      // bzip2 itself ignores what follows, unless it begins like a stream.
      state = status === NO_MAGIC && hasOneWhole ? 'past the last' : status === ENDED ? 'ended' : 'open';
      if (state === 'past the last') return [0, CHUNK_BYTES, true];
      hasOneWhole ||= status === ENDED;
      check(Math.min(0, status), {});
      return [stream.readUInt32LE(8), stream.readUInt32LE(32), status === ENDED];
    },
    close: () => void end(stream),
  };
}

const ENGINES: Partial<Record<ReadCompression, typeof xz>> = { xz, lzma: xz, zstd, bzip2 };

/** Undefined where the library cannot be had. */
export function openCodec(format: ReadCompression, direction: 'compress' | 'decompress'): Codec | undefined {
  const engine = ENGINES[format]?.(direction === 'compress');
  if (!engine) return undefined;
  const [input, output] = [Buffer.allocUnsafeSlow(CHUNK_BYTES), Buffer.allocUnsafeSlow(CHUNK_BYTES)];
  const [from, to] = [engine.address(input), engine.address(output)];
  function* run(length: number, isLast: boolean): Generator<Buffer> {
    for (let left = length; ;) {
      const [rest, room, isWhole] = engine!.step(from + BigInt(length - left), left, to, isLast);
      const isStuck = rest === left && room === CHUNK_BYTES;
      if (room < CHUNK_BYTES) yield Buffer.from(output.subarray(0, CHUNK_BYTES - room));
      if ((left = rest) === 0 && (isWhole || (room > 0 && !isLast))) return;
      if (isStuck) throw new CodecError(isLast ? 'unexpected end of file' : 'something else follows it');
    }
  }
  return {
    *push(data) {
      if (!data) return yield* run(0, true);
      for (let at = 0; at < data.length; at += CHUNK_BYTES) yield* run(data.copy(input, 0, at), false);
    },
    close: engine.close,
  };
}
