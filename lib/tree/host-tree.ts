import fs from 'node:fs';
import { hasErrno, hostError, LfsError, onHost, orUndefined } from '../base/errors.js';
import {
  type DeviceNumber,
  type FileType,
  isDevice,
  PERMISSION_BITS,
  typeOfMode,
} from '../base/file-mode.js';
import { decodeName, type HostPath, hostPath, joinPath } from '../base/names.js';
import { HostContent } from './host-content.js';
import { atHostPath } from './host-path.js';
import { hasAttributes, type HostStat, listNames, OPEN_FLAGS, statFollowing, statLink } from './host-stat.js';
import { ListAhead } from './list-ahead.js';
import { type ListedFile, ReadAhead } from './read-ahead.js';
import { BATCH_BYTES } from './read-batch.js';
import type { FileContent, TreeEntry, TreeNode, TreeSource } from './tree-node.js';

const READ_AHEAD_FROM_FILES = 2000;
/** Each takes a third of a KiB. Directories past this many entries are simply read again. */
const MAX_RECALLED = 200_000;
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

/** What a tree that is walked twice learns the first time. */
class Recall {
  private files: HostEntry[] = [];
  private reader?: ReadAhead;
  private room = MAX_RECALLED;

  admits(entries: number): boolean {
    if (entries > this.room) return false;
    this.room -= entries;
    return true;
  }

  /** Gives its place among the files that can be read ahead, or -1. */
  note(entry: HostEntry, { mode, links, size, allocated }: HostStat): number {
    const isSimple =
      typeOfMode(mode) === 'file' && links === 1 && size > 0 && size <= BATCH_BYTES && allocated >= size;
    return isSimple && !this.reader ? this.files.push(entry) - 1 : -1;
  }

  take(order: number): FileContent | undefined {
    if (this.files.length >= READ_AHEAD_FROM_FILES)
      [this.reader, this.files] = [new ReadAhead(this.files), []];
    return this.reader?.take(order);
  }

  isPlain(order: number): boolean {
    return this.reader?.isPlain(order) ?? false;
  }

  close(): void {
    this.reader?.close();
  }
}

/** What speeds up the walks of one tree. */
interface Aids {
  recall?: Recall;
  ahead?: ListAhead;
}

class HostEntry implements TreeEntry, ListedFile {
  private recalled: HostStat | undefined = undefined;
  private directory: HostNode | undefined = undefined;
  private order = -1;

  constructor(
    private readonly parent: HostNode,
    readonly name: string,
    private readonly aids: Aids,
    private readonly early?: HostStat,
  ) {}

  get path(): string {
    return joinPath(this.parent.path, this.name);
  }

  get stat(): HostStat {
    if (this.recalled) return this.recalled;
    const stat = this.early && this.aids.ahead!.isFresh ? this.early : access(this.path, statLink);
    if (this.aids.recall) this.order = this.aids.recall.note(this, (this.recalled = stat));
    return stat;
  }

  load(): HostNode {
    const { aids } = this;
    const node =
      this.directory ?? new HostNode(this.path, this.stat, aids, this.order, !!this.early && !aids.recall);
    if (aids.recall && node.type === 'dir') this.directory = node;
    return node;
  }
}

class HostNode implements TreeNode {
  readonly type: FileType;
  private listing: TreeEntry[] | undefined = undefined;

  constructor(
    readonly path: string,
    public stat: HostStat,
    private readonly aids: Aids,
    /** Its place among the files that can be read ahead. */
    private readonly order = -1,
    /** Whether `stat` may be some seconds old, and nothing has been measured by it. */
    private readonly isEarly = false,
  ) {
    const type = typeOfMode(stat.mode);
    if (!type) throw new LfsError('unsupported', 'it is of a type that a volume cannot hold');
    if (!Number.isSafeInteger(stat.size)) throw new LfsError('unsupported', 'it is larger than 8 PiB');
    this.type = type;
  }

  get id(): string {
    return this.stat.identity;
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

  entries(): TreeEntry[] {
    if (this.listing) return this.listing;
    const { ahead } = this.aids;
    const early = ahead?.take(this.path);
    const names = early?.names ?? access(this.path, listNames);
    if (!early) ahead?.count(names.length);
    const recall = this.aids.recall?.admits(names.length);
    const aids = recall === false ? { ahead } : this.aids;
    const listing = names.map((name, index) => new HostEntry(this, name, aids, early?.statAt(index)));
    if (recall) this.listing = listing;
    return listing;
  }

  readLink(): string {
    return decodeName(access(this.path, (path) => fs.readlinkSync(path, 'buffer')));
  }

  open(): FileContent {
    if (this.isEarly) this.refresh();
    const ready = this.order >= 0 && this.aids.recall!.take(this.order);
    return (
      ready ||
      new HostContent(
        access(this.path, (path) => fs.openSync(path, OPEN_FLAGS)),
        this.stat,
      )
    );
  }

  hasExtendedAttributes(): boolean {
    return (
      !this.aids.recall?.isPlain(this.order) && orUndefined(() => access(this.path, hasAttributes)) === true
    );
  }

  /** A file that has merely changed since it was listed is copied as it is now. */
  private refresh(): void {
    const now = new HostNode(this.path, access(this.path, statLink), {});
    const keepsItsNames = now.stat.isSameFile(this.stat) || (now.links === 1 && this.links === 1);
    if (now.type === this.type && keepsItsNames) this.stat = now.stat;
  }
}

function openRoot(path: string, aidsFor: (real: string) => Aids): TreeSource {
  return onHost(`read ${path}`, () => {
    const real = decodeName(fs.realpathSync.native(hostPath(path), 'buffer'));
    const aids = aidsFor(real);
    const root = new HostNode(real, statFollowing(hostPath(real)), aids);
    fs.accessSync(hostPath(real), fs.constants.R_OK | (root.type === 'dir' ? fs.constants.X_OK : 0));
    return { root, skipped: [], close: () => (aids.ahead?.close(), aids.recall?.close()) };
  });
}

/** The file or directory at `path` on the host. A symbolic link at `path` itself is followed. */
export function openHostTree(path: string): TreeNode {
  return openRoot(path, () => ({})).root;
}

/** A directory that is about to be walked whole, but for what `globs` exclude. */
export function openHostWalk(path: string, globs: readonly string[]): TreeSource {
  return openRoot(path, (real) => ({ ahead: new ListAhead(real, globs) }));
}

/** A directory that is to be measured and then copied. The second walk sees what the first did, and reads ahead. */
export function openHostSource(path: string): TreeSource {
  return openRoot(path, (real) => ({ ahead: new ListAhead(real), recall: new Recall() }));
}

/** Recognises an image among the files of a host tree, under any of its names. */
export function sameFileAs(image: unknown): (node: TreeNode) => boolean {
  const stat =
    typeof image === 'string' && fs.existsSync(hostPath(image)) ? statFollowing(hostPath(image)) : undefined;
  return (node) =>
    node instanceof HostNode && node.type === 'file' && stat !== undefined && node.stat.isSameFile(stat);
}
