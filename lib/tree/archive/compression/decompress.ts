import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { LfsError } from '../../../base/errors.js';
import { loadModule } from '../../../base/host/package.js';
import type { ReadCompression } from './formats.js';
import { type Codec, CodecError, openCodec } from './libraries.js';

type Chunks = AsyncIterable<Buffer>;

/** The program that reads a format, where that has another name. */
const READERS: Partial<Record<ReadCompression, string>> = { compress: 'gzip', lzma: 'xz' };

export function missingProgram(program: string): LfsError {
  return new LfsError(
    'unsupported',
    `the ${program} program is needed, and was not found`,
    `Install ${program}.`,
  );
}

async function* throughCodec(codec: Codec, chunks: Chunks): AsyncGenerator<Buffer> {
  try {
    for await (const chunk of chunks) yield* codec.push(chunk);
    yield* codec.push();
  } finally {
    codec.close();
  }
}

async function* throughProgram(program: string, chunks: Chunks): AsyncGenerator<Buffer> {
  const { spawn } = loadModule<typeof import('node:child_process')>('node:child_process');
  const child = spawn(program, program === 'zstd' ? ['-dc', '--long=31'] : ['-dc']);
  let [complaint, failure]: [string, unknown] = ['', undefined];
  child.stderr.on('data', (text) => (complaint = (complaint + String(text)).slice(0, 1000)));
  const status = new Promise((resolve) => child.on('close', resolve).on('error', () => resolve('missing')));
  const source = Readable.from(chunks).on('error', (error) => {
    failure = error;
    child.kill();
  });
  source.pipe(child.stdin).on('error', () => {});
  try {
    yield* child.stdout;
    if ((await status) === 'missing') throw missingProgram(program);
    if ((await status) !== 0)
      throw failure ?? new CodecError(complaint.trim().split('\n')[0]!.replace(/.*: /, ''));
  } finally {
    source.destroy();
    child.kill();
  }
}

/** Streams that follow each other count as one. */
export async function* decompress(
  format: ReadCompression,
  chunks: Chunks,
  name: string,
): AsyncGenerator<Buffer> {
  const program = READERS[format] ?? format;
  try {
    const codec = openCodec(format, 'decompress');
    if (format === 'gzip')
      yield* pipeline(Readable.from(chunks), createGunzip({ chunkSize: 1 << 18 }), () => {});
    else yield* codec ? throughCodec(codec, chunks) : throughProgram(program, chunks);
  } catch (error) {
    if (!(error instanceof CodecError) && !String((error as NodeJS.ErrnoException).code).startsWith('Z_'))
      throw error;
    const message = `${name} is damaged ${format} data: ${(error as Error).message}`;
    throw new LfsError('bad-input', message, `Check it with \`${program} -t\`.`);
  }
}
