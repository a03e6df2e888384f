import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { addAbortSignal, pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { isZero, writeFully } from '../../base/bytes.js';
import { hostError, LfsError, onHost } from '../../base/errors.js';
import { hostPath } from '../../base/names.js';
import { cancelled, Pacer, type TaskOptions } from '../../base/pacer.js';
import { FileDevice } from '../../device/host/file-device.js';
import { identifyForeign, readHead, TAR_ARCHIVE } from '../../device/signatures.js';
import { isTarHeader, TAR_BLOCK } from './tar-format.js';
import { indexTar } from './tar-tree.js';
import type { TreeSource } from '../tree-node.js';

export interface TarOptions extends TaskOptions {
  /** Where a stream or a compressed archive is unpacked to one nameless file. */
  spoolDirectory?: string;
}

function isGzip(head: Buffer): boolean {
  return head[0] === 0x1f && head[1] === 0x8b;
}

function checkIsTar(head: Buffer, name: string): void {
  if (isTarHeader(head) || (head.length >= 2 * TAR_BLOCK && isZero(head))) return;
  const foreign = identifyForeign(head);
  const found = head.length === 0 ? 'empty' : foreign?.what;
  const hint = foreign?.isCompressed
    ? 'Decompress it into a pipe, as in: xz -dc FILE | lfs mkfs IMAGE --from -'
    : 'Give a directory, an uncompressed volume, or a tar archive that is plain or gzip-compressed.';
  const what =
    found === TAR_ARCHIVE ? 'a damaged tar archive' : `not a tar archive${found ? `: it is ${found}` : ''}`;
  throw new LfsError('bad-input', `${name} is ${what}`, hint);
}

/** Joins the first chunks of a stream, so that the first one shows what the stream is. */
async function* withWholeHead(chunks: AsyncIterable<Buffer>): AsyncGenerator<Buffer> {
  let head: Buffer | undefined = Buffer.alloc(0);
  for await (const chunk of chunks) {
    if (!head) yield chunk;
    else if ((head = Buffer.concat([head, chunk])).length >= 2 * TAR_BLOCK) {
      yield head;
      head = undefined;
    }
  }
  if (head) yield head;
}

/** Having all of the archive first tells us its size, and that it is whole, before any image is touched. */
async function spool(input: Readable, name: string, options: TarOptions): Promise<FileDevice> {
  const directory = options.spoolDirectory ?? tmpdir();
  const path = join(directory, `.lfs-spool-${globalThis.crypto.randomUUID()}`);
  const action = `unpack ${name} to a temporary file in ${directory}`;
  const fd = onHost(action, () => fs.openSync(hostPath(path), 'wx+', 0o600));
  fs.unlinkSync(hostPath(path));
  const pacer = new Pacer(options);
  const store = async (chunks: AsyncIterable<Buffer>): Promise<void> => {
    for await (const chunk of withWholeHead(chunks)) {
      if (pacer.bytes === 0) checkIsTar(chunk, name);
      onHost(action, () => writeFully(fd, chunk, pacer.bytes));
      pacer.bytes += chunk.length;
      if (pacer.due) await pacer.pause();
    }
  };
  try {
    const chunks = withWholeHead(options.signal ? addAbortSignal(options.signal, input) : input);
    const head = (await chunks.next()).value as Buffer;
    const whole = Readable.from(
      (async function* () {
        yield head;
        yield* chunks;
      })(),
    );
    // With `store` inside the pipeline, its own error would be lost behind that of the stream that it abandons.
    await store(isGzip(head) ? pipeline(whole, createGunzip({ chunkSize: 1 << 18 }), () => {}) : whole);
    return FileDevice.adopt(fd, name);
  } catch (error) {
    fs.closeSync(fd);
    input.destroy();
    if (options.signal?.aborted) throw cancelled();
    if (!String((error as NodeJS.ErrnoException).code).startsWith('Z_'))
      throw hostError(error, `read ${name}`);
    const cause = (error as Error).message;
    throw new LfsError('bad-input', `${name} is damaged gzip data: ${cause}`, 'Check it with `gzip -t`.');
  }
}

async function openArchive(input: string | Readable, options: TarOptions): Promise<FileDevice> {
  if (typeof input !== 'string') return spool(input, 'the input', options);
  if (onHost(`read ${input}`, () => fs.statSync(hostPath(input))).isFile()) {
    const file = FileDevice.open(input);
    try {
      const head = readHead(file);
      if (!isGzip(head)) {
        checkIsTar(head, input);
        return file;
      }
    } catch (error) {
      file.close();
      throw error;
    }
    file.close();
  }
  return spool(fs.createReadStream(hostPath(input), { highWaterMark: 1 << 20 }), input, options);
}

/** A tar archive, plain or gzip-compressed, from a file or a stream. */
export async function openTarTree(input: string | Readable, options: TarOptions = {}): Promise<TreeSource> {
  const archive = await openArchive(input, options);
  try {
    return { ...(await indexTar(archive, new Pacer(options))), close: () => archive.close() };
  } catch (error) {
    archive.close();
    throw error;
  }
}
