import fs from 'node:fs';
import { type Acl, modeWithoutAcl, parseAcl } from '../../base/host/acl.js';
import { hasErrno, hostError, isSystemError, LfsError, onHost, orUndefined } from '../../base/errors.js';
import {
  type DeviceNumber,
  type FileType,
  isDevice,
  PERMISSION_BITS,
  typeOfMode,
} from '../../base/file-mode.js';
import { decodeName, type HostPath, hostPath, joinPath } from '../../base/names.js';
import { native } from '../../base/host/native.js';
import { HostAcls } from './acls.js';
import { HostContent } from './content.js';
import { atHostPath } from './paths.js';
import { hasAttributes, type HostStat, listNames, OPEN_FLAGS, statFollowing, statLink } from './stat.js';
import { ListAhead } from './look-ahead/list-ahead.js';
import type { ReadAhead } from './look-ahead/read-ahead.js';
import { BATCH_BYTES } from './look-ahead/read-batch.js';
import { Scout, type ScoutedNode } from './look-ahead/scout.js';
import type { FileContent, TreeEntry, TreeNode, TreeSource } from '../tree-node.js';

/** Each takes half a KiB. Directories past this many entries are simply listed again. */
const MAX_RECALLED = 200_000;
const STRETCH_ENTRIES = 100_000;
const NO_ACL: Acl = [];
const OWNER_ONLY = parseAcl('user:0:---');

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

/** What speeds up the walks of one tree. */
interface Aids {
  acls: HostAcls;
  ahead?: ListAhead;
  scout?: Scout;
  /** For a tree that is walked twice: how many more entries it may remember from the first time. */
  recall?: { room: number };
}

class HostEntry implements TreeEntry {
  /** Loaded already, by the first walk or the scout. */
  private node: HostNode | undefined = undefined;

  constructor(
    private readonly parent: HostNode,
    readonly name: string,
    private readonly aids: Aids,
    private readonly early?: HostStat,
  ) {}

  load(): HostNode {
    const { recall, scout } = this.aids;
    scout?.keepAhead();
    const node = this.node ?? this.look();
    this.node = recall || scout?.isOut ? node : undefined;
    scout?.passed(node);
    return node;
  }

  private look(): HostNode {
    const { aids } = this;
    const path = joinPath(this.parent.path, this.name);
    const early = this.early && aids.ahead!.isFresh ? this.early : undefined;
    const isEarly = !aids.recall && (early !== undefined || aids.scout?.isOut);
    return new HostNode(path, early ?? access(path, statLink), aids, isEarly);
  }
}

class HostNode implements ScoutedNode {
  readonly type: FileType;
  private listing: TreeEntry[] | undefined = undefined;
  private isRecalled = false;
  private reader: ReadAhead | undefined = undefined;
  private placeInReader = 0;
  private hasAttributes: boolean | undefined = undefined;
  /** Null if there is no way to tell. */
  private acl: Acl | null | undefined = undefined;

  constructor(
    readonly path: string,
    public stat: HostStat,
    protected readonly aids: Aids,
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
    const acl = this.loadAcl();
    return acl?.length ? modeWithoutAcl(this.listedMode, acl) : this.listedMode;
  }

  get listedMode(): number {
    return this.stat.mode & PERMISSION_BITS;
  }

  get mayHideAcl(): boolean {
    return this.loadAcl() === null;
  }

  get ctimeNs(): bigint {
    return this.stat.ctimeNs;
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

  get isSmallAndSimple(): boolean {
    const { type, links, size } = this;
    return type === 'file' && links === 1 && size > 0 && size <= BATCH_BYTES && !this.mayHaveHoles;
  }

  readWith(reader: ReadAhead, index: number): void {
    this.reader = reader;
    this.placeInReader = index;
  }

  entries(): TreeEntry[] {
    const listing = this.listing ?? this.list();
    this.listing = this.isRecalled || this.aids.scout?.isOut ? listing : undefined;
    return listing;
  }

  private list(): TreeEntry[] {
    const { ahead, recall } = this.aids;
    const early = ahead?.take(this.path);
    const names = early?.names ?? access(this.path, listNames);
    if (!early) ahead?.count(names.length);
    if (recall && (this.isRecalled = names.length <= recall.room)) recall.room -= names.length;
    const aids = recall && !this.isRecalled ? { ...this.aids, recall: undefined } : this.aids;
    return names.map((name, index) => new HostEntry(this, name, aids, early?.statAt(index)));
  }

  readLink(): string {
    return decodeName(access(this.path, (path) => fs.readlinkSync(path, 'buffer')));
  }

  open(): FileContent {
    const ready = this.reader?.take(this.placeInReader);
    if (ready) return ready;
    if (this.isEarly) this.refresh();
    return new HostContent(
      access(this.path, (path) => fs.openSync(path, OPEN_FLAGS)),
      this.stat,
    );
  }

  hasExtendedAttributes(): boolean {
    return this.listAttributes() ?? Boolean(this.loadAcl()?.length);
  }

  /** Undefined without the native module. */
  private listAttributes(): boolean | undefined {
    return (this.hasAttributes ??=
      this.reader?.isPlain(this.placeInReader) && native('flistxattr')
        ? false
        : orUndefined(() => access(this.path, hasAttributes)));
  }

  private loadAcl(): Acl | null {
    if (this.acl !== undefined) return this.acl;
    if (this.type === 'symlink' || this.listAttributes() === false) return (this.acl = NO_ACL);
    try {
      return (this.acl = this.aids.acls.of(this.path) ?? null);
    } catch (error) {
      if (!isSystemError(error)) throw error;
      // It has one, or may have, and that cannot be read.
      return (this.acl = OWNER_ONLY);
    }
  }

  /** A file that has merely changed since it was listed is copied as it is now. */
  private refresh(): void {
    const now = new HostNode(this.path, access(this.path, statLink), this.aids);
    const keepsItsNames = now.stat.isSameFile(this.stat) || (now.links === 1 && this.links === 1);
    if (now.type === this.type && keepsItsNames) this.stat = now.stat;
  }
}

class HostRoot extends HostNode {
  private walks = 0;

  override entries(): TreeEntry[] {
    if (++this.walks === 2) this.aids.scout?.start(this);
    return super.entries();
  }
}

function openRoot(path: string, aidsFor: (real: string) => Omit<Aids, 'acls'>): TreeSource {
  return onHost(`read ${path}`, () => {
    const real = decodeName(fs.realpathSync.native(hostPath(path), 'buffer'));
    const aids = { ...aidsFor(real), acls: new HostAcls(real) };
    const root = new HostRoot(real, statFollowing(hostPath(real)), aids);
    fs.accessSync(hostPath(real), fs.constants.R_OK | (root.type === 'dir' ? fs.constants.X_OK : 0));
    return { root, skipped: [], close: () => (aids.ahead?.close(), aids.scout?.close()) };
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
export function openHostSource(path: string, room = MAX_RECALLED, stretch = STRETCH_ENTRIES): TreeSource {
  return openRoot(path, (real) => ({
    ahead: new ListAhead(real),
    scout: new Scout(stretch),
    recall: { room },
  }));
}

/** Recognises an image among the files of a host tree, under any of its names. */
export function sameFileAs(image: unknown): (node: TreeNode) => boolean {
  const stat =
    typeof image === 'string' && fs.existsSync(hostPath(image)) ? statFollowing(hostPath(image)) : undefined;
  return (node) =>
    node instanceof HostNode && node.type === 'file' && stat !== undefined && node.stat.isSameFile(stat);
}
