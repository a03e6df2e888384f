// A directory on an SFTP server. What is made there is private to the user who logs in.
import { randomBytes } from 'node:crypto';
import { posix } from 'node:path';
import { LfsError, unreachable } from '../../../base/errors.js';
import { typeOfMode } from '../../../base/file-mode.js';
import { isPlainName } from '../../../base/names.js';
import { KIB, MIB } from '../../../base/units.js';
import type { RemoteAddress } from '../address.js';
import { FOLDERS, splitName, type StoredFile } from '../store.js';
import { MAX_LISTED, type Service, tooManyFiles } from './service.js';
import { findRoot } from './sftp-root.js';
import { notSftp, Refusal, Request, SftpSession, Status, unless } from './sftp-session.js';

/** The most that every server takes in one request, and how many of one file's are under way at once. */
const [CHUNK_BYTES, CHUNKS_AT_ONCE] = [32 * KIB, 64];
const [READ, MAKE_NEW] = [0x01, 0x02 | 0x08 | 0x20];
const HAS_MODE = 4;
const IDLE_MS = 60_000;
const [FSYNC, REPLACE, SPACE] = ['fsync@openssh.com', 'posix-rename@openssh.com', 'statvfs@openssh.com'];

async function inChunks(
  length: number,
  work: (start: number, end: number) => Promise<unknown>,
): Promise<void> {
  let next = 0;
  const lane = async (): Promise<void> => {
    try {
      while (next < length) await work(next, (next = Math.min(length, next + CHUNK_BYTES)));
    } catch (error) {
      next = length;
      throw error;
    }
  };
  const lanes = await Promise.allSettled(Array.from({ length: CHUNKS_AT_ONCE }, lane));
  for (const outcome of lanes) if (outcome.status === 'rejected') throw outcome.reason;
}

async function fsync(session: SftpSession, handle: Buffer, ...harmless: number[]): Promise<void> {
  if (session.extensions.has(FSYNC))
    await unless(session.request(Request.EXTENDED, FSYNC, handle), Status.UNSUPPORTED, ...harmless);
}

/** The protocol's own rename replaces nothing. The old file then steps aside, and comes back if the new one fails. */
async function replace(session: SftpSession, from: string, to: string): Promise<void> {
  const rename = (...paths: string[]): Promise<unknown> => session.request(Request.RENAME, ...paths);
  if (
    session.extensions.has(REPLACE) &&
    (await unless(session.request(Request.EXTENDED, REPLACE, from, to), Status.UNSUPPORTED))
  )
    return;
  await rename(from, to).catch(async (refusal: unknown) => {
    const aside = `${to}.${randomBytes(4).toString('hex')}.old`;
    if (!(await unless(rename(to, aside)))) throw refusal;
    await rename(from, to).catch(async (error: unknown) => {
      await unless(rename(aside, to));
      throw error;
    });
    await unless(session.request(Request.REMOVE, aside));
  });
}

/** Less than was asked for does not mean that the file ends there. */
async function readAt(session: SftpSession, handle: Buffer, at: number, length: number): Promise<Buffer> {
  const part = (await session.transfer(length, Request.READ, handle, BigInt(at), length)).bytes();
  if (part.length === 0 || part.length > length) throw new RangeError();
  return part;
}

/** For a server that does not tell the size. */
async function readToEnd(session: SftpSession, handle: Buffer, limit: number): Promise<Buffer | undefined> {
  const parts: Buffer[] = [];
  for (let at = 0; at <= limit; at += parts.at(-1)!.length) {
    const part = await unless(readAt(session, handle, at, CHUNK_BYTES), Status.END);
    if (!part) return Buffer.concat(parts);
    parts.push(part);
  }
  return undefined;
}

async function using<T>(session: SftpSession, handle: Buffer, work: () => Promise<T>): Promise<T> {
  const result = await work().catch(async (error: unknown) => {
    await unless(session.request(Request.CLOSE, handle));
    throw error;
  });
  await session.request(Request.CLOSE, handle);
  return result;
}

export class SftpService implements Service {
  private session?: SftpSession;
  private calls = 0;
  private idle?: NodeJS.Timeout;
  /** Known once the first call has reached the server. */
  private root?: string;
  private readonly changed = new Set<string>();

  constructor(
    private readonly address: Extract<RemoteAddress, { kind: 'sftp' }>,
    private readonly timeoutMs: number,
  ) {}

  list(folder: string): Promise<Map<string, StoredFile> | undefined> {
    return this.ask('read', async (session) => {
      const path = this.pathOf(folder);
      const handle = (await unless(session.request(Request.OPENDIR, path), Status.NO_FILE))?.bytes();
      if (!handle) return undefined;
      return using(session, handle, async () => {
        const files = new Map<string, StoredFile>();
        let seen = 0;
        for (let page; (page = await unless(session.request(Request.READDIR, handle), Status.END));) {
          if (seen++ > MAX_LISTED) throw tooManyFiles(this.address.name);
          for (let count = page.word(); count > 0; count--, seen++) {
            const [name, , listed] = [String(page.bytes()), page.bytes(), page.attributes()];
            if (!isPlainName(name)) continue;
            // Each attribute is optional, and those of a link are its own.
            const isVague = listed.size === undefined || typeOfMode(listed.mode ?? 0) === 'symlink';
            const found = isVague
              ? (await unless(session.request(Request.STAT, `${path}/${name}`)))?.attributes()
              : listed;
            const { size = -1, mode = 0, modified = 0 } = found ?? {};
            if (typeOfMode(mode) !== 'dir') files.set(name, { size, modified });
          }
        }
        // OpenSSH leaves out whatever it cannot look at, so a folder that it may not enter seems empty.
        if (seen === 0)
          await session.request(Request.STAT, `${path}/.`).catch((error: unknown) => {
            if (!(error instanceof Refusal) || error.status === Status.DENIED) throw error;
          });
        return files;
      });
    });
  }

  /** Only these statuses say something about the file. FAILURE is what a bad sector gives. */
  get(name: string, limit: number): Promise<Uint8Array | undefined> {
    return this.ask('read', (session) =>
      unless(this.read(session, name, limit), Status.NO_FILE, Status.END, Status.FAILURE),
    );
  }

  async put(name: string, data: Uint8Array): Promise<void> {
    await this.write(name, data, (session, from, to) => replace(session, from, to).then(() => true));
  }

  /** The protocol's own rename replaces nothing. Not every server keeps to that, so it looks first too. */
  create(name: string, data: Uint8Array): Promise<boolean> {
    return this.write(name, data, async (session, from, to) => {
      const isThere = async (): Promise<boolean> =>
        Boolean(await unless(session.request(Request.STAT, to), Status.NO_FILE));
      if (await isThere()) return false;
      return session.request(Request.RENAME, from, to).then(
        () => true,
        async (error: unknown) => ((await isThere()) ? false : Promise.reject(error)),
      );
    });
  }

  /** If `from` has gone, an earlier try has moved it. */
  async rename(from: string, to: string): Promise<boolean> {
    await this.ask('write to', async (session) => {
      const [source, target] = [this.pathOf(from), this.pathOf(to)];
      if (await unless(session.request(Request.STAT, source), Status.NO_FILE))
        await replace(session, source, target);
      else await session.request(Request.STAT, target);
    });
    this.noteChange(to);
    return true;
  }

  async remove(name: string): Promise<void> {
    await this.ask('write to', (session) =>
      unless(session.request(Request.REMOVE, this.pathOf(name)), Status.NO_FILE),
    );
    this.noteChange(name);
  }

  /** OpenSSH lets a directory be opened and flushed like a file. Other servers have no way to do it. */
  async flush(): Promise<void> {
    if (this.root === undefined) await this.ask('write to', async () => {});
    for (const path of [...this.changed]) {
      await this.ask('write to', async (session) => {
        const opened =
          session.extensions.has(FSYNC) && (await unless(session.request(Request.OPEN, path, READ, 0)));
        const handle = opened && opened.bytes();
        // Not every system can flush a directory. These stand for EINVAL, EPERM and EBADF.
        const cannot = [Status.BAD_MESSAGE, Status.DENIED, Status.NO_FILE];
        if (handle) await using(session, handle, () => fsync(session, handle, ...cannot));
      });
      this.changed.delete(path);
    }
  }

  private useRoot(root: string): void {
    this.root ??= root;
    // What an interrupted run left may be used again, and was never flushed.
    for (const folder of [FOLDERS.fragments, FOLDERS.generations]) this.changed.add(this.pathOf(folder));
  }

  private pathOf(name: string): string {
    return posix.join(this.root!, name);
  }

  private noteChange(name: string): void {
    const [folder] = splitName(name);
    if (folder !== FOLDERS.locks) this.changed.add(this.pathOf(folder));
  }

  private async read(session: SftpSession, name: string, limit: number): Promise<Uint8Array | undefined> {
    const opened = await session.request(Request.OPEN, this.pathOf(name), READ, 0).catch((error: unknown) => {
      // A server that is out of handles says no more than this, and the file is not lost.
      if (!(error instanceof Refusal) || error.status !== Status.FAILURE) throw error;
      const hint = 'Try again, and check the limits and the disk there.';
      throw new LfsError('busy', `cannot read ${this.address.name}: it fails to open ${name}`, hint);
    });
    const handle = opened.bytes();
    try {
      const size = (await unless(session.request(Request.FSTAT, handle)))?.attributes().size;
      if (size === undefined) return await readToEnd(session, handle, limit);
      if (size > limit) return undefined;
      const data = Buffer.allocUnsafeSlow(size);
      await inChunks(size, async (start, end) => {
        for (let at = start; at < end;) at += (await readAt(session, handle, at, end - at)).copy(data, at);
      });
      return data;
    } finally {
      // The answer says nothing about what has been read, and waiting for it would cost a round trip.
      session.request(Request.CLOSE, handle).catch(() => undefined);
    }
  }

  /** Writes under a name of its own, from which `publish` moves it, or declines to. */
  private write(
    name: string,
    data: Uint8Array,
    publish: (session: SftpSession, from: string, to: string) => Promise<boolean>,
  ): Promise<boolean> {
    return this.ask('write to', async (session) => {
      const path = this.pathOf(name);
      const own = `${path}.${randomBytes(4).toString('hex')}.partial`;
      const open = async (): Promise<Buffer> =>
        (await session.request(Request.OPEN, own, MAKE_NEW, HAS_MODE, 0o600)).bytes();
      let isPublished = false;
      try {
        const opened = await unless(open(), Status.NO_FILE);
        if (!opened) await this.makeDirectory(session, posix.dirname(path));
        const handle = opened ?? (await open());
        await using(session, handle, async () => {
          await inChunks(data.length, (start, end) =>
            session.transfer(end - start, Request.WRITE, handle, BigInt(start), data.subarray(start, end)),
          );
          if (data.length > 0) await fsync(session, handle);
        });
        this.noteChange(name);
        return (isPublished = await publish(session, own, path));
      } catch (error) {
        throw error instanceof Refusal &&
          error.status !== Status.DENIED &&
          (await this.isFull(session, data.length))
          ? new LfsError(
              'no-space',
              `cannot write to ${this.address.name}: it is full`,
              'Make room there, or prune the set.',
            )
          : error;
      } finally {
        if (!isPublished && !session.failure) await unless(session.request(Request.REMOVE, own));
      }
    });
  }

  private async makeDirectory(session: SftpSession, path: string): Promise<void> {
    const parent = posix.dirname(path);
    const make = (): Promise<unknown> =>
      session.request(Request.MKDIR, path, HAS_MODE, 0o700).catch(async (error: unknown) => {
        if (!(await unless(session.request(Request.STAT, path)))) throw error;
        return true;
      });
    if (!(await unless(make(), Status.NO_FILE)) && parent !== path)
      await this.makeDirectory(session, parent).then(make);
    this.changed.add(parent);
  }

  /** The protocol has no status for that. Other writes may just have given their room back. */
  private async isFull(session: SftpSession, wanted: number): Promise<boolean> {
    const reply =
      session.extensions.has(SPACE) && (await unless(session.request(Request.EXTENDED, SPACE, this.root!)));
    if (!reply) return false;
    const [, unit, , , available] = Array.from({ length: 5 }, () => reply.wide());
    return unit! * available! < wanted + 64 * MIB;
  }

  private async ask<T>(action: string, work: (session: SftpSession) => Promise<T>): Promise<T> {
    const { name } = this.address;
    if (!this.session || this.session.failure)
      this.session = new SftpSession(this.address, name, this.timeoutMs);
    const { session } = this;
    clearTimeout(this.idle);
    this.calls++;
    try {
      await session.started;
      if (this.root === undefined) this.useRoot(await findRoot(session, this.address, name));
      return await work(session);
    } catch (error) {
      if (!(error instanceof Refusal)) throw error instanceof RangeError ? notSftp(name) : error;
      const message = `cannot ${action} ${name}: ${error.message.slice(0, 200).toLowerCase()}`;
      throw error.status === Status.DENIED
        ? new LfsError('denied', message, 'Check the permissions there.')
        : new LfsError('io', message, 'Check the path, and the free space and quota there.');
    } finally {
      if (--this.calls === 0)
        this.idle = setTimeout(() => this.session?.end(unreachable(name, 'it was idle')), IDLE_MS);
    }
  }
}
