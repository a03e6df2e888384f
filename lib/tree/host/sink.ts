import fs from 'node:fs';
import { dataRuns, PAGE, writeFully } from '../../base/bytes.js';
import {
  hasErrno,
  hostError,
  isDiskFailure,
  isSystemError,
  LfsError,
  onHost,
  reasonOf,
} from '../../base/errors.js';
import { makeDirectories } from '../../base/host/directories.js';
import { type HostPath, hostPath, joinPath } from '../../base/names.js';
import { Birthrights, PRIVATE_MODE } from './birthrights.js';
import { EntryFailure, type FileSink, type Item, type TreeSink, xattrsOfItem } from '../copy.js';
import { makeNode, setTimes } from './attributes.js';
import { atHostPath, atHostPaths, standInFor } from './paths.js';
import { statLink } from './stat.js';
import type { Attributes, SkippedEntry, TreeNode } from '../tree-node.js';
import { removeAcls, writeXattr } from '../../base/host/xattrs.js';
import { NO_XATTRS, type Xattrs } from '../../base/xattrs.js';
import { DEFAULT_ACL } from '../../base/acl.js';

const SET_ID_BITS = 0o6000;
const OWNER_READ_AND_SEARCH = 0o500;

export interface HostSinkOptions {
  /** Replaces files that are in the way. Directories are merged in any case. */
  overwrite?: boolean;
  /** False leaves everything owned by whoever runs the program. */
  owners?: boolean;
  /** False leaves out extended attributes, ACLs and capabilities. */
  xattrs?: boolean;
  /** The identity of a file that is never replaced: the image itself. */
  spare?: string;
}

/** As much of an item as making a file needs. */
type Described = Omit<Item, 'node'> & {
  node: Attributes & Pick<TreeNode, 'type' | 'id' | 'links' | 'size' | 'extendedAttributes'>;
};

/** An entry that is under its `own` name for now, and belongs at `path`. */
interface Made<T> {
  path: string;
  own: string;
  result: T;
}

export interface HostDirectory {
  path: string;
  /** Whether its owner, mode and time are ours to set. */
  owned: boolean;
  /** The nearest directory at or above it that was there before. */
  ancestor: string;
  /** That may pass on a default ACL which is the source's own, and which the files in the source need not have. */
  passesOnAcl?: boolean;
}

/**
 * Writes a tree under a host directory. Nothing can land outside it: names are single steps, every entry
 * is made afresh, and only real directories are entered.
 */
export class HostSink implements TreeSink<HostDirectory> {
  readonly alignment = PAGE;
  /** Entries that were written, but without some attribute. */
  readonly incomplete: SkippedEntry[] = [];
  private readonly firstNames = new Map<number | string, string>();
  private readonly lockedDirectories: [HostDirectory, Item][] = [];
  private latest?: { ancestor: string; rights: Birthrights };

  constructor(protected readonly options: HostSinkOptions) {}

  openRoot(path: string, node: TreeNode): HostDirectory {
    return onHost(`make the directory ${path}`, () => {
      if (fs.statSync(hostPath(path), { throwIfNoEntry: false })?.isDirectory() === false)
        throw new LfsError('exists', `${path} is not a directory`, 'Name a directory to fill.');
      makeDirectories(path);
      fs.accessSync(hostPath(path), fs.constants.W_OK);
      const empty = fs.readdirSync(hostPath(path)).length === 0;
      const user = process.geteuid?.();
      // The final dot makes calls that do not follow links reach the directory behind one.
      return {
        path: `${path}/.`,
        ancestor: path,
        passesOnAcl: this.hasDefaultAcl(node),
        owned: empty && (user === 0 || user === fs.statSync(hostPath(path)).uid),
      };
    });
  }

  openDirectory(parent: HostDirectory, item: Item): HostDirectory {
    const path = joinPath(parent.path, item.name);
    const made = this.guard(path, () =>
      atHostPath(path, (at) => {
        try {
          fs.mkdirSync(at, 0o700);
          return true;
        } catch (error) {
          if (!hasErrno(error, 'EEXIST')) throw error;
        }
        if (fs.lstatSync(at).isDirectory()) return false;
        this.checkMayReplace(at);
        fs.unlinkSync(at);
        fs.mkdirSync(at, 0o700);
        return true;
      }),
    );
    if (!made)
      return {
        path,
        ancestor: path,
        owned: this.options.overwrite === true,
        passesOnAcl: this.hasDefaultAcl(item.node),
      };
    if (parent.passesOnAcl) this.disinherit(path);
    return { path, ancestor: parent.ancestor, owned: true };
  }

  closeDirectory(directory: HostDirectory, item: Item): void {
    if (!directory.owned) return;
    // A later hard link may have to reach a file inside it.
    if (~item.node.mode & OWNER_READ_AND_SEARCH) this.lockedDirectories.push([directory, item]);
    else this.describe(directory.path, item);
  }

  finish(): void {
    for (const [directory, item] of this.lockedDirectories) this.describe(directory.path, item);
  }

  reuse(parent: HostDirectory, { name, node }: Item): boolean {
    const first = node.links > 1 ? this.firstNames.get(node.id) : undefined;
    if (first === undefined) return false;
    try {
      const path = joinPath(parent.path, name);
      this.settle(this.create(path, (own) => atHostPaths(first, own, fs.linkSync)));
      return true;
    } catch (error) {
      // Where the host has no hard links, or too many, a second copy is the next best thing.
      if (error instanceof EntryFailure) return false;
      throw error;
    }
  }

  createFile(parent: HostDirectory, item: Described): FileSink {
    return this.createFileWith(parent, item, this.xattrsOf(item));
  }

  protected createFileWith(parent: HostDirectory, item: Described, xattrs: Xattrs): FileSink {
    const path = joinPath(parent.path, item.name);
    const rights = this.birthrightsIn(parent);
    // Setting an attribute needs the right to write, which the file's own mode may not give.
    const mode = xattrs.size > 0 || parent.passesOnAcl ? PRIVATE_MODE : rights.modeToAskFor(item.node);
    const made = this.create(path, (own) => atHostPath(own, (at) => fs.openSync(at, 'wx', mode)));
    const fd = made.result;
    let length = 0;
    let closed = false;
    const close = (): void => {
      if (!closed && (closed = true)) fs.closeSync(fd);
    };
    return {
      write: (data, start) =>
        this.guard(path, () => {
          for (const run of dataRuns(data, start)) {
            length = run.offset + run.length;
            writeFully(fd, data.subarray(run.offset - start, length - start), run.offset);
          }
        }),
      finish: () =>
        this.guard(path, () => {
          if (length < item.node.size) fs.ftruncateSync(fd, item.node.size);
          if (parent.passesOnAcl) this.disinherit(made.own);
          rights.learn(fd, mode);
          this.applyAttributes(
            fd,
            item,
            xattrs,
            rights.givesOwner(item.node),
            rights.givesMode(item.node, mode),
          );
          close();
          this.settle(made);
          this.remember(path, item);
        }),
      abandon: () => {
        try {
          close();
          atHostPath(made.own, (at) => fs.rmSync(at, { force: true }));
        } catch (error) {
          this.incomplete.push({ path: item.path, reason: `a partial copy was left: ${reasonOf(error)}` });
        }
      },
    };
  }

  createSpecial(parent: HostDirectory, item: Item, target?: string): void {
    const path = joinPath(parent.path, item.name);
    const make = (at: HostPath): void => {
      try {
        if (target === undefined) makeNode(at, item.node);
        else fs.symlinkSync(hostPath(target), at);
      } catch (error) {
        throw item.node.device && hasErrno(error, 'EPERM')
          ? new EntryFailure('making a device node needs root')
          : error;
      }
    };
    this.settle(this.create(path, (own) => atHostPath(own, make)));
    if (parent.passesOnAcl && target === undefined) this.disinherit(path);
    this.describe(path, item);
    this.remember(path, item);
  }

  protected xattrsOf(item: Described): Xattrs {
    return (this.options.xattrs !== false && xattrsOfItem(item, this.incomplete)) || NO_XATTRS;
  }

  private hasDefaultAcl(node: TreeNode): boolean {
    return this.options.xattrs !== false && xattrsOfItem({ path: '', node }, [])?.has(DEFAULT_ACL) === true;
  }

  private disinherit(path: string): void {
    this.guard(path, () => atHostPath(path, removeAcls));
  }

  private birthrightsIn({ ancestor }: HostDirectory): Birthrights {
    if (this.latest?.ancestor !== ancestor) this.latest = { ancestor, rights: new Birthrights() };
    return this.latest.rights;
  }

  private remember(path: string, { node }: Described): void {
    if (node.links > 1) this.firstNames.set(node.id, path);
  }

  /** `make` must fail with EEXIST rather than reuse whatever is there. That stays until `settle`. */
  private create<T>(path: string, make: (path: string) => T): Made<T> {
    return this.guard(path, () => {
      try {
        return { path, own: path, result: make(path) };
      } catch (error) {
        if (!hasErrno(error, 'EEXIST')) throw error;
      }
      atHostPath(path, (at) => this.checkMayReplace(at));
      const own = standInFor(path);
      return { path, own, result: make(own) };
    });
  }

  private settle({ path, own }: Made<unknown>): void {
    if (own === path) return;
    this.guard(path, () => {
      try {
        atHostPaths(own, path, fs.renameSync);
      } finally {
        // Renaming one name of a file over another leaves both.
        atHostPath(own, (at) => fs.rmSync(at, { force: true }));
      }
    });
  }

  private checkMayReplace(path: HostPath): void {
    if (!this.options.overwrite)
      throw new EntryFailure('it exists already, and was kept (--overwrite replaces it)');
    if (statLink(path).identity === this.options.spare)
      throw new EntryFailure('it would replace the image itself');
  }

  /** A full or failing disk ends the copy. Anything else that the host refuses concerns one entry. */
  private guard<T>(path: string, work: () => T): T {
    try {
      return work();
    } catch (error) {
      if (isDiskFailure(error)) throw hostError(error, `write ${path}`);
      throw isSystemError(error) ? new EntryFailure(reasonOf(error)) : error;
    }
  }

  private describe(path: string, item: Item): void {
    try {
      this.guard(path, () => atHostPath(path, (at) => this.applyAttributes(at, item, this.xattrsOf(item))));
    } catch (error) {
      if (!(error instanceof EntryFailure)) throw error;
      this.incomplete.push({ path: item.path, reason: `its attributes could not be set: ${error.message}` });
    }
  }

  private applyAttributes(
    target: HostPath | number,
    { path, node }: Described,
    xattrs: Xattrs,
    ownerIsRight = false,
    modeIsRight = false,
  ): void {
    const set = (what: string, change: () => void): boolean => {
      try {
        change();
        return true;
      } catch (error) {
        this.incomplete.push({ path, reason: `its ${what} could not be set: ${reasonOf(error)}` });
        return false;
      }
    };
    const isOpen = typeof target === 'number';
    const { uid, gid } = node;
    const hasOwner =
      this.options.owners !== false &&
      (ownerIsRight ||
        set('owner', () => (isOpen ? fs.fchownSync(target, uid, gid) : fs.lchownSync(target, uid, gid))));
    // A set-ID program under the wrong owner would lend out that owner's rights.
    const mode = hasOwner || node.type === 'dir' ? node.mode : node.mode & ~SET_ID_BITS;
    const setXattrs = (areAcls: boolean): void =>
      xattrs.forEach((value, name) => {
        if (name.startsWith('system.') === areAcls)
          set(`attribute ${name}`, () => writeXattr(target, name, value));
      });
    // A new owner clears a capability, and a new mode changes an ACL.
    setXattrs(false);
    set('time', () => setTimes(target, node.mtimeNs));
    if (node.type !== 'symlink' && !modeIsRight)
      set('mode', () => (isOpen ? fs.fchmodSync(target, mode) : fs.chmodSync(target, mode)));
    setXattrs(true);
  }
}
