import { attempt, LfsError } from '../../base/errors.js';
import { PERMISSION_BITS } from '../../base/file-mode.js';
import { joinPath } from '../../base/names.js';
import { mtimeOf } from '../../format/inode.js';
import type { LiveInode } from '../../metadata/ifile.js';
import {
  EntryFailure,
  type FileSink,
  type Item,
  type TreeSink,
  readXattrsOf,
  xattrsOfItem,
} from '../../tree/copy.js';
import type { SkippedEntry, TreeNode } from '../../tree/tree-node.js';
import type { ChangeTimes } from './change-times.js';
import { isUntouched } from './untouched.js';
import { WholeFileSink } from './whole-file-sink.js';
import { FileEditor } from '../write/file-editor.js';
import {
  attributeFields,
  checkName,
  checkRoomForLink,
  checkTarget,
  type Namespace,
} from '../write/namespace.js';
import { deviceOf } from '../volume-node.js';
import { LOST, type StoredXattrs } from '../../format/own/attributes.js';
import { sameStored } from '../attributes/table.js';
import { NO_XATTRS } from '../../base/xattrs.js';

export interface MirrorDirectory {
  ino: number;
  /** The names that are to stay. A new directory has no others. */
  kept?: Set<string>;
  /** Some entry could not be copied. */
  isPartial?: boolean;
}

export interface MirrorSinkOptions {
  /** Compares content even where size and time match. */
  checksum?: boolean;
  changeTimes: ChangeTimes;
  /** Whether an entry that the source lacks is to stay all the same. */
  spares?: (path: string, isDirectory: boolean) => boolean;
  /** Likewise, for all that is in a directory whose content the source hides. */
  sparesPruned?: boolean;
  /** Works as cp does: writes through hard links, and never swaps a directory for something else. */
  merge?: boolean;
  /** Whether all the names of an inode are within what is being mirrored. */
  isEnclosed: (inode: LiveInode) => boolean;
  /** Knows some files to be the same without reading them. */
  isIdentical?: (inode: LiveInode, node: TreeNode) => boolean;
  onChange?: (change: keyof MirrorCounts, path: string) => void;
  /** The inode, soon to lose its name, of which a new file may be a renamed copy. */
  findMoved?: (item: Item) => number | undefined;
}

export interface MirrorCounts {
  added: number;
  updated: number;
  removed: number;
}

function withinLimits(check: () => void): void {
  const error = attempt(check);
  if (error instanceof LfsError) throw new EntryFailure(error.message);
}

/** Makes a directory of a volume equal to a tree, changing as little as it can. */
export class MirrorSink implements TreeSink<MirrorDirectory> {
  readonly alignment: number;
  readonly counts: MirrorCounts = { added: 0, updated: 0, removed: 0 };
  /** Entries that were written, but without their extended attributes. */
  readonly incomplete: SkippedEntry[] = [];
  /** The first path written that may have had an ACL, where there was no way to ask. */
  unknownAclAt?: string;
  /** For source files with several names. */
  private readonly inodeOfSource = new Map<number | string, number>();
  /** Inodes with several names that already stand for one source file, and so for no other. */
  private readonly taken = new Set<number>();
  /** Released only at the end, since a later file may turn out to be one of them renamed. */
  private readonly detached: number[] = [];

  constructor(
    private readonly namespace: Namespace,
    private readonly options: MirrorSinkOptions,
  ) {
    this.alignment = namespace.writer.geometry.blockSize;
  }

  openDirectory(parent: MirrorDirectory, item: Item): MirrorDirectory {
    const existing = this.existing(parent, item);
    if (existing?.type === 'dir') return { ino: existing.ino, kept: new Set() };
    withinLimits(() => checkRoomForLink(this.namespace.inode(parent.ino)));
    const inode = this.namespace.createDirectory(parent.ino, item.node);
    this.copyXattrs(inode, item);
    this.install(parent, item, inode);
    return { ino: inode.ino };
  }

  closeDirectory({ ino, kept, isPartial }: MirrorDirectory, item: Item): void {
    const { namespace } = this;
    if (kept) {
      const directory = namespace.directory(ino);
      const isSpared = item.node.isPruned && this.options.sparesPruned;
      // Unless one has failed, each of the names that are kept is there.
      const hasNoOthers = !isPartial && kept.size === directory.count;
      for (const { name, type } of isSpared || hasNoOthers ? [] : directory.children()) {
        if (kept.has(name) || this.options.spares?.(joinPath(item.path, name), type === 'dir')) continue;
        this.detached.push(namespace.detach(ino, name).ino);
        this.counts.removed++;
        this.options.onChange?.('removed', joinPath(item.path, name));
      }
      this.refresh(namespace.inode(ino), item);
      if (!this.options.merge && !isPartial) namespace.doubts.clear(ino);
    }
    namespace.close(ino);
  }

  finish(): void {
    for (const ino of this.detached.splice(0)) this.counts.removed += this.namespace.release(ino);
    this.options.changeTimes.settle(this.namespace);
  }

  failed(parent: MirrorDirectory, name: string): void {
    parent.kept?.add(name);
    parent.isPartial = true;
  }

  reuse(parent: MirrorDirectory, item: Item, target?: string): boolean {
    const { namespace } = this;
    const { node } = item;
    const ino =
      parent.kept && !this.options.checksum ? namespace.directory(parent.ino).get(item.name)?.ino : undefined;
    if (ino !== undefined && !this.taken.has(ino) && isUntouched(namespace, ino, node)) {
      parent.kept!.add(item.name);
      return true;
    }
    const existing = this.existing(parent, item);
    const linked = node.links > 1 ? this.inodeOfSource.get(node.id) : undefined;
    if (linked !== undefined) {
      if (existing?.ino === linked) return true;
      withinLimits(() => checkRoomForLink(namespace.inode(linked)));
      namespace.addLinks(linked, +1);
      this.install(parent, item, { ino: linked, type: node.type });
      return true;
    }
    if (
      existing?.type !== node.type ||
      this.taken.has(existing.ino) ||
      !this.sameContent(existing, node, target)
    )
      return false;
    if (
      !this.mayChange(existing, node) &&
      !(this.sameAttributes(existing, node) && this.sameXattrs(existing, item))
    )
      return false;
    this.refresh(existing, item);
    if (existing.links + node.links > 2 && this.options.changeTimes.agree(existing, node))
      this.options.changeTimes.defer(existing.ino, node);
    this.claim(existing, node);
    return true;
  }

  createSpecial(parent: MirrorDirectory, item: Item, target?: string): void {
    const { namespace } = this;
    const { node } = item;
    if (target !== undefined) withinLimits(() => checkTarget(target));
    const inode =
      target === undefined
        ? namespace.create(node.type, node, node.device)
        : namespace.createSymlink(target, node);
    this.copyXattrs(inode, item);
    this.install(parent, item, inode);
    this.claim(inode, node);
  }

  createFile(parent: MirrorDirectory, item: Item): FileSink {
    const { node } = item;
    const existing = this.existing(parent, item);
    const moved = existing || node.size === 0 ? undefined : this.options.findMoved?.(item);
    const edit = (): FileSink => this.editFile(parent, item, existing, moved);
    if (existing || moved !== undefined || node.links > 1) return edit();
    return new WholeFileSink(node.size, this.alignment, (data) => this.addWhole(parent, item, data), edit);
  }

  private addWhole(parent: MirrorDirectory, item: Item, data: Buffer): void {
    const { namespace, incomplete } = this;
    const inode = namespace.createWhole(item.node, data, this.options.changeTimes.fieldsFor(item.node));
    const listed = incomplete.length;
    this.copyXattrs(inode, item, false);
    // With the source's change time, it would pass for complete.
    if (incomplete.length > listed) namespace.update(inode.ino, {});
    this.install(parent, item, inode);
  }

  private editFile(
    parent: MirrorDirectory,
    item: Item,
    existing: LiveInode | undefined,
    moved: number | undefined,
  ): FileSink {
    const { namespace, alignment } = this;
    const { node } = item;
    const inPlace = existing?.type === 'file' && this.mayChange(existing, node);
    const isNew = !inPlace && moved === undefined;
    const inode = inPlace
      ? existing
      : moved === undefined
        ? namespace.create('file', node)
        : namespace.inode(moved);
    const wasDoubted = !isNew && namespace.doubts.current(inode) !== undefined;
    const file = new FileEditor(namespace.writer, inode);
    let nextKey = 0;
    return {
      write: (data, offset) => {
        if (!isNew) file.punch(nextKey, offset / alignment);
        file.putBlocks(offset / alignment, data);
        nextKey = Math.ceil((offset + data.length) / alignment);
      },
      finish: () => {
        if (!isNew) file.punch(nextKey, Infinity);
        file.size = node.size;
        const listed = this.incomplete.length;
        const isRelabelled = this.copyXattrs(inode, item, !file.changed);
        // With the source's change time, it would pass for complete.
        const isWhole = this.incomplete.length === listed;
        const differs = !isNew && (file.changed || isRelabelled || !this.sameAttributes(inode, node));
        const { changeTimes } = this.options;
        // Content that differs under one change time gets a new one, since a send stream's fingerprint goes by it.
        const isNews = isNew || !changeTimes.agree(inode, node);
        const stamp = isNews && isWhole ? changeTimes.fieldsFor(node) : undefined;
        file.finish(differs ? { ...attributeFields('file', node), ...stamp } : stamp);
        // Even the blocks that stay have now been compared with the source.
        if (!isNew) namespace.doubts.clear(inode.ino);
        if (moved !== undefined) namespace.addLinks(moved, +1);
        if (isWhole && (isNews || !differs) && (moved !== undefined || node.links > 1 || inode.links > 1))
          changeTimes.defer(inode.ino, node);
        if (!inPlace) this.install(parent, item, inode);
        else if (differs || wasDoubted) this.count('updated', item);
        this.claim(inode, node);
      },
      abandon: (cause) => {
        // Any other failure ends the whole transaction.
        if (!(cause instanceof EntryFailure)) return;
        file.abandon();
        if (isNew) namespace.destroy(inode);
      },
    };
  }

  private existing(parent: MirrorDirectory, { name, node }: Item): LiveInode | undefined {
    parent.kept?.add(name);
    const inode = parent.kept && this.namespace.child(parent, name);
    if (!inode) withinLimits(() => checkName(name));
    else if (this.options.merge && (inode.type === 'dir') !== (node.type === 'dir')) {
      throw new EntryFailure(
        `it would replace ${inode.type === 'dir' ? 'a directory' : `a ${inode.type} with a directory`}`,
      );
    }
    return inode;
  }

  /** Changing an inode changes it under all of its names, so none of them may belong to something else. */
  private mayChange(inode: LiveInode, node: TreeNode): boolean {
    if (this.taken.has(inode.ino)) return false;
    return (
      inode.links === 1 ||
      this.options.merge === true ||
      (node.links >= inode.links && this.options.isEnclosed(inode))
    );
  }

  private sameAttributes(inode: LiveInode, node: TreeNode): boolean {
    if (inode.uid !== node.uid || inode.gid !== node.gid || mtimeOf(inode) !== node.mtimeNs) return false;
    const mode = inode.mode & PERMISSION_BITS;
    return (mode === node.listedMode && this.options.changeTimes.agree(inode, node)) || mode === node.mode;
  }

  private sameXattrs(inode: LiveInode, item: Item): boolean {
    const stored = this.namespace.xattrs.current(inode.ino);
    if (stored === LOST) return false;
    // Setting one moves the change time, which spares nearly every file a system call.
    const { checksum, changeTimes } = this.options;
    return (
      (!checksum && changeTimes.agree(inode, item.node)) || sameStored(stored, xattrsOfItem(item, []) ?? LOST)
    );
  }

  /** Whether that has changed them. Where the source's cannot be read, unchanged content keeps those that it has. */
  private copyXattrs({ ino }: LiveInode, item: Item, isSameContent = true): boolean {
    const { xattrs } = this.namespace;
    const [read, stored] = [readXattrsOf(item, this.incomplete), xattrs.current(ino)];
    const wanted: StoredXattrs = !(read instanceof LfsError)
      ? read
      : read.code === 'corrupt'
        ? LOST
        : isSameContent
          ? stored
          : NO_XATTRS;
    xattrs.set(ino, wanted);
    return !sameStored(stored, wanted);
  }

  private sameContent(inode: LiveInode, node: TreeNode, target?: string): boolean {
    if (this.namespace.doubts.current(inode))
      return inode.size === node.size && this.options.isIdentical?.(inode, node) === true;
    if (node.type === 'file') {
      if (inode.size !== node.size || this.namespace.xattrs.isVoid(inode.ino)) return false;
      if (node.size === 0 || this.options.isIdentical?.(inode, node)) return true;
      const { checksum, changeTimes } = this.options;
      return !checksum && mtimeOf(inode) === node.mtimeNs && !changeTimes.castDoubt(inode, node);
    }
    if (node.type === 'symlink') return this.namespace.readLink(inode) === target;
    const device = deviceOf(inode);
    return device?.major === node.device?.major && device?.minor === node.device?.minor;
  }

  private claim(inode: LiveInode, node: TreeNode): void {
    if (node.links > 1) this.inodeOfSource.set(node.id, inode.ino);
    if (inode.links > 1) this.taken.add(inode.ino);
  }

  private refresh(inode: LiveInode, item: Item): void {
    const isRelabelled = !this.sameXattrs(inode, item) && this.copyXattrs(inode, item);
    if (!isRelabelled && this.sameAttributes(inode, item.node)) return;
    this.namespace.update(inode.ino, attributeFields(inode.type, item.node));
    if (inode.type !== 'dir' || isRelabelled) this.count('updated', item);
  }

  private install(parent: MirrorDirectory, item: Item, inode: Pick<LiveInode, 'ino' | 'type'>): void {
    const { namespace } = this;
    const replaces =
      parent.kept !== undefined && namespace.directory(parent.ino).get(item.name) !== undefined;
    if (replaces) this.detached.push(namespace.detach(parent.ino, item.name).ino);
    namespace.attach(parent.ino, item.name, inode);
    this.count(replaces ? 'updated' : 'added', item);
  }

  private count(kind: keyof MirrorCounts, { path, node }: Item): void {
    this.counts[kind]++;
    this.options.onChange?.(kind, path);
    if (this.unknownAclAt === undefined && node.mayHideAcl) this.unknownAclAt = path;
  }
}
