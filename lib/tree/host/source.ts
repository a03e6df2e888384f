import fs from 'node:fs';
import { type Acl, accessAclIn, modeWithoutAcl, parseAcl } from '../../base/acl.js';
import { canUseXattrs, hasXattrs, readAcl, readXattrs } from '../../base/host/xattrs.js';
import { NO_XATTRS, type Xattrs } from '../../base/xattrs.js';
import { attempt, hasErrno, hostError, LfsError, onHost, orUndefined } from '../../base/errors.js';
import {
  type DeviceNumber,
  type FileType,
  isDevice,
  PERMISSION_BITS,
  typeOfMode,
} from '../../base/file-mode.js';
import { decodeName, type HostPath, hostPath, joinPath } from '../../base/names.js';
import { ListedXattrs } from './listed-xattrs.js';
import { HeldContent, HostContent } from './content.js';
import { type Foreseen, type Foresight, LookAhead, type LookAheadPlan } from './look-ahead.js';
import { atHostPath } from './paths.js';
import { type HostStat, listNames, OPEN_FLAGS, statFollowing, statLink } from './stat.js';
import type { FileContent, TreeEntry, TreeNode, TreeSource } from '../tree-node.js';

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

/** What the nodes of one walk share. */
interface Walk {
  listed: ListedXattrs;
  ahead?: Foresight;
}

class HostEntry implements TreeEntry {
  constructor(
    private readonly parent: HostNode,
    readonly name: string,
    private readonly walk: Walk,
  ) {}

  load(): HostNode {
    const path = joinPath(this.parent.path, this.name);
    const foreseen = this.walk.ahead?.take(this.parent.path, this.name);
    return new HostNode(path, foreseen?.stat ?? access(path, statLink), this.walk, foreseen);
  }
}

class HostNode implements TreeNode {
  readonly type: FileType;
  /** Null if there is no way to tell. */
  private xattrs: Xattrs | LfsError | null | undefined = undefined;

  constructor(
    readonly path: string,
    public stat: HostStat,
    protected walk: Walk,
    /** With this, `stat` may be some seconds old. */
    private foreseen?: Foreseen,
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
    return this.loadXattrs() === NO_XATTRS ? this.listedMode : modeWithoutAcl(this.listedMode, this.acl());
  }

  get listedMode(): number {
    return this.stat.mode & PERMISSION_BITS;
  }

  get mayHideAcl(): boolean {
    return this.loadXattrs() === null;
  }

  get fileSystem(): string {
    return this.stat.fileSystem;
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

  hasTime(kind: 'ctime' | 'mtime', seconds: number, nanoseconds: number): boolean {
    return this.stat.hasTime(kind, seconds, nanoseconds);
  }

  entries(): TreeEntry[] {
    const { walk } = this;
    const listing = this.foreseen?.listing;
    const names =
      listing === undefined ? access(this.path, listNames) : listing === '' ? [] : listing.split('/');
    if (listing === undefined) walk.ahead?.count(names.length);
    return names.map((name) => new HostEntry(this, name, walk));
  }

  readLink(): string {
    return decodeName(access(this.path, (path) => fs.readlinkSync(path, 'buffer')));
  }

  open(): FileContent {
    const held = this.foreseen?.content?.();
    if (held) return new HeldContent(held);
    if (this.foreseen) this.refresh();
    return new HostContent(
      access(this.path, (path) => fs.openSync(path, OPEN_FLAGS)),
      this.stat,
    );
  }

  extendedAttributes(): Xattrs {
    const xattrs = this.loadXattrs();
    if (xattrs instanceof LfsError) throw xattrs;
    return xattrs ?? NO_XATTRS;
  }

  hasExtendedAttributes(): boolean {
    return (this.loadXattrs() ?? NO_XATTRS) !== NO_XATTRS;
  }

  private loadXattrs(): Xattrs | LfsError | null {
    if (this.xattrs !== undefined) return this.xattrs;
    if (!canUseXattrs()) return (this.xattrs = this.walk.listed.of(this.path) ?? null);
    if (this.foreseen?.isBare) return (this.xattrs = NO_XATTRS);
    return (this.xattrs = attempt(() =>
      access(this.path, (at) => (hasXattrs(at) ? readXattrs(at) : NO_XATTRS)),
    ));
  }

  private acl(): Acl {
    const xattrs = this.loadXattrs() ?? NO_XATTRS;
    if (!(xattrs instanceof LfsError)) return accessAclIn(xattrs);
    // Anyone may read an ACL, even where other attributes are refused.
    return this.type === 'symlink' ? [] : (orUndefined(() => access(this.path, readAcl)) ?? OWNER_ONLY);
  }

  /** A file that has merely changed since it was listed is copied as it is now. */
  private refresh(): void {
    const now = new HostNode(this.path, access(this.path, statLink), this.walk);
    const keepsItsNames = now.stat.isSameFile(this.stat) || (now.links === 1 && this.links === 1);
    if (now.type !== this.type || !keepsItsNames) return;
    if (!now.stat.isSameVersion(this.stat)) [this.xattrs, this.foreseen] = [undefined, undefined];
    this.stat = now.stat;
  }
}

/** Each listing of the root starts a walk. */
class HostRoot extends HostNode {
  constructor(
    path: string,
    private readonly lookAhead: LookAhead,
  ) {
    super(path, statFollowing(hostPath(path)), { listed: new ListedXattrs(path) });
  }

  override entries(): TreeEntry[] {
    this.walk = { listed: this.walk.listed, ahead: this.lookAhead.beginWalk() };
    return super.entries();
  }
}

/** The file or directory at `path` on the host, which is about to be walked as `plan` says. */
export function openHostSource(path: string, plan: LookAheadPlan = { walks: [] }): TreeSource {
  return onHost(`read ${path}`, () => {
    const real = decodeName(fs.realpathSync.native(hostPath(path), 'buffer'));
    const lookAhead = new LookAhead(real, plan);
    const root = new HostRoot(real, lookAhead);
    fs.accessSync(hostPath(real), fs.constants.R_OK | (root.type === 'dir' ? fs.constants.X_OK : 0));
    if (root.type === 'dir') lookAhead.count(plan.expectedEntries ?? 0);
    return { root, skipped: [], close: () => lookAhead.close() };
  });
}

/** The file or directory at `path` on the host. A symbolic link at `path` itself is followed. */
export function openHostTree(path: string): TreeNode {
  return openHostSource(path).root;
}

/** Recognises an image among the files of a host tree, under any of its names. */
export function sameFileAs(image: unknown): (node: TreeNode) => boolean {
  const stat =
    typeof image === 'string' && fs.existsSync(hostPath(image)) ? statFollowing(hostPath(image)) : undefined;
  return (shown) => {
    const node = shown.inner ?? shown;
    return (
      node instanceof HostNode && node.type === 'file' && stat !== undefined && node.stat.isSameFile(stat)
    );
  };
}
