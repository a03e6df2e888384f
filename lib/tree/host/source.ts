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
import { HeldContent, HostContent } from './content.js';
import { type Foreseen, type Foresight, LookAhead, type LookAheadPlan } from './look-ahead.js';
import { atHostPath } from './paths.js';
import { hasAttributes, type HostStat, listNames, OPEN_FLAGS, statFollowing, statLink } from './stat.js';
import type { FileContent, TreeEntry, TreeNode, TreeSource } from '../tree-node.js';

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

/** What the nodes of one walk share. */
interface Walk {
  acls: HostAcls;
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
    const foreseen = this.walk.ahead?.take(path);
    return new HostNode(path, foreseen?.stat ?? access(path, statLink), this.walk, foreseen);
  }
}

class HostNode implements TreeNode {
  readonly type: FileType;
  private hasAttributes: boolean | undefined = undefined;
  /** Null if there is no way to tell. */
  private acl: Acl | null | undefined = undefined;

  constructor(
    readonly path: string,
    public stat: HostStat,
    protected walk: Walk,
    /** With this, `stat` may be some seconds old. */
    private readonly foreseen?: Foreseen,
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

  hasExtendedAttributes(): boolean {
    return this.listAttributes() ?? Boolean(this.loadAcl()?.length);
  }

  /** Undefined without the native module. */
  private listAttributes(): boolean | undefined {
    return (this.hasAttributes ??=
      this.foreseen?.content && native('flistxattr')
        ? false
        : orUndefined(() => access(this.path, hasAttributes)));
  }

  private loadAcl(): Acl | null {
    if (this.acl !== undefined) return this.acl;
    if (this.type === 'symlink' || this.listAttributes() === false) return (this.acl = NO_ACL);
    try {
      return (this.acl = this.walk.acls.of(this.path) ?? null);
    } catch (error) {
      if (!isSystemError(error)) throw error;
      // It has one, or may have, and that cannot be read.
      return (this.acl = OWNER_ONLY);
    }
  }

  /** A file that has merely changed since it was listed is copied as it is now. */
  private refresh(): void {
    const now = new HostNode(this.path, access(this.path, statLink), this.walk);
    const keepsItsNames = now.stat.isSameFile(this.stat) || (now.links === 1 && this.links === 1);
    if (now.type === this.type && keepsItsNames) this.stat = now.stat;
  }
}

/** Each listing of the root starts a walk. */
class HostRoot extends HostNode {
  constructor(
    path: string,
    private readonly lookAhead: LookAhead,
  ) {
    super(path, statFollowing(hostPath(path)), { acls: new HostAcls(path) });
  }

  override entries(): TreeEntry[] {
    this.walk = { acls: this.walk.acls, ahead: this.lookAhead.beginWalk() };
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
  return (node) =>
    node instanceof HostNode && node.type === 'file' && stat !== undefined && node.stat.isSameFile(stat);
}
