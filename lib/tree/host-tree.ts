import fs from 'node:fs';
import { dataRuns, readFully } from '../base/bytes.js';
import { hasErrno, hostError, LfsError, onHost } from '../base/errors.js';
import {
  type DeviceNumber,
  type FileType,
  isDevice,
  PERMISSION_BITS,
  typeOfMode,
} from '../base/file-mode.js';
import { decodeName, joinPath } from '../base/names.js';
import { native, nativePath } from '../base/native.js';
import { atHostPath, type HostPath, hostPath } from './host-path.js';
import { type HostStat, identityOf, statFollowing, statLink, statOpen } from './host-stat.js';
import type { Extent, FileContent, TreeEntry, TreeNode } from './tree-node.js';

// Should the file have become a link or a pipe since it was listed, opening must neither follow nor wait.
const OPEN_FLAGS = fs.constants.O_RDONLY | fs.constants.O_NOFOLLOW | fs.constants.O_NONBLOCK;
const SEEK_DATA = 3;
const SEEK_HOLE = 4;
const SCAN_BYTES = 1 << 20;

function changed(): LfsError {
  return new LfsError('io', 'it changed while it was being read');
}

function unreadable(error: unknown): unknown {
  return hasErrno(error, 'ENOENT') ? new LfsError('not-found', 'it vanished') : hostError(error, 'read it');
}

function access<T>(path: string, use: (path: HostPath) => T): T {
  try {
    return atHostPath(path, use);
  } catch (error) {
    throw unreadable(error);
  }
}

function listNames(path: HostPath): string[] {
  const names = fs.readdirSync(path);
  if (!names.some((name) => name.includes('\ufffd'))) return names;
  return fs.readdirSync(path, 'buffer').map((name) => decodeName(name));
}

class HostContent implements FileContent {
  constructor(
    private readonly fd: number,
    private readonly listed: HostStat,
  ) {}

  extents(): Iterable<Extent> {
    const { size, allocated } = this.listed;
    if (allocated >= size) return size > 0 ? [{ offset: 0, length: size }] : [];
    const lseek = native('lseek');
    return lseek
      ? this.seekExtents((from, whence) => Number(lseek(this.fd, from, whence)))
      : this.scanExtents();
  }

  private *seekExtents(lseek: (from: number, whence: number) => number): Generator<Extent> {
    const { size } = this.listed;
    const seek = (from: number, whence: number, otherwise: number): number => {
      try {
        return Math.min(size, lseek(from, whence));
      } catch (error) {
        return hasErrno(error, 'ENXIO') ? size : otherwise;
      }
    };
    for (let offset = seek(0, SEEK_DATA, 0); offset < size;) {
      const end = Math.max(offset + 1, seek(offset, SEEK_HOLE, size));
      yield { offset, length: end - offset };
      offset = seek(end, SEEK_DATA, end);
    }
  }

  /** With no way to ask where the holes are, read the file to see. */
  private *scanExtents(): Generator<Extent> {
    const { size } = this.listed;
    const buffer = Buffer.allocUnsafe(Math.min(size, SCAN_BYTES));
    for (let start = 0; start < size; start += SCAN_BYTES) {
      const data = buffer.subarray(0, Math.min(SCAN_BYTES, size - start));
      this.read(data, start);
      yield* dataRuns(data, start);
    }
  }

  read(into: Buffer, offset: number): void {
    if (onHost('read it', () => readFully(this.fd, into, offset)) < into.length) throw changed();
  }

  verify(): void {
    const now = onHost('read it', () => statOpen(this.fd));
    const { ino, size, mtimeNs, ctimeNs } = this.listed;
    if (now.ino !== ino || now.size !== size || now.mtimeNs !== mtimeNs || now.ctimeNs !== ctimeNs)
      throw changed();
  }

  close(): void {
    fs.closeSync(this.fd);
  }
}

class HostEntry implements TreeEntry {
  private node?: HostNode;

  constructor(
    private readonly parent: HostNode,
    readonly name: string,
  ) {}

  load(): HostNode {
    if (this.node) return this.node;
    const { remember } = this.parent;
    const path = joinPath(this.parent.path, this.name);
    const node = new HostNode(path, access(path, statLink), remember);
    if (remember) this.node = node;
    return node;
  }
}

class HostNode implements TreeNode {
  readonly type: FileType;
  private listing?: TreeEntry[];

  constructor(
    readonly path: string,
    private readonly stat: HostStat,
    readonly remember: boolean,
  ) {
    const type = typeOfMode(stat.mode);
    if (!type) throw new LfsError('unsupported', 'it is of a type that a volume cannot hold');
    if (!Number.isSafeInteger(stat.size)) throw new LfsError('unsupported', 'it is larger than 8 PiB');
    this.type = type;
  }

  get id(): string {
    return identityOf(this.stat);
  }

  get mode(): number {
    return this.stat.mode & PERMISSION_BITS;
  }

  get uid(): number {
    return this.stat.uid;
  }

  get gid(): number {
    return this.stat.gid;
  }

  get links(): number {
    return this.stat.links;
  }

  get size(): number {
    return this.stat.size;
  }

  get mtimeNs(): bigint {
    return this.stat.mtimeNs;
  }

  get device(): DeviceNumber | undefined {
    return isDevice(this.type) ? this.stat.device : undefined;
  }

  get mayHaveHoles(): boolean {
    return this.stat.allocated < this.stat.size;
  }

  isSameFile(other: HostStat): boolean {
    return this.stat.ino === other.ino && this.stat.fileSystem === other.fileSystem;
  }

  entries(): TreeEntry[] {
    const listing =
      this.listing ??
      access(this.path, listNames)
        .sort()
        .map((name) => new HostEntry(this, name));
    if (this.remember) this.listing = listing;
    return listing;
  }

  readLink(): string {
    return decodeName(access(this.path, (path) => fs.readlinkSync(path, 'buffer')));
  }

  open(): FileContent {
    return new HostContent(
      access(this.path, (path) => fs.openSync(path, OPEN_FLAGS)),
      this.stat,
    );
  }

  hasExtendedAttributes(): boolean {
    const list = native('llistxattr');
    try {
      return list !== null && atHostPath(this.path, (path) => list(nativePath(path), null, 0)) > 0;
    } catch {
      return false;
    }
  }
}

export interface HostTreeOptions {
  /** Keeps what has been listed, so that a second walk is quick and sees the same tree. */
  remember?: boolean;
}

/** The file or directory at `path` on the host. A symbolic link at `path` itself is followed. */
export function openHostTree(path: string, { remember = false }: HostTreeOptions = {}): TreeNode {
  return onHost(`read ${path}`, () => {
    const real = decodeName(fs.realpathSync.native(hostPath(path), 'buffer'));
    const node = new HostNode(real, statFollowing(hostPath(real)), remember);
    fs.accessSync(hostPath(real), fs.constants.R_OK | (node.type === 'dir' ? fs.constants.X_OK : 0));
    return node;
  });
}

/** Recognises an image among the files of a host tree, under any of its names. */
export function sameFileAs(image: unknown): (node: TreeNode) => boolean {
  const stat = typeof image === 'string' && fs.existsSync(image) ? statFollowing(image) : undefined;
  return (node) =>
    node instanceof HostNode && node.type === 'file' && stat !== undefined && node.isSameFile(stat);
}
