import { isDotName } from '../base/names.js';
import { corrupt, LfsError } from '../base/errors.js';
import { type DeviceNumber, isDevice, splitDevice } from '../base/file-mode.js';
import type { DoubtState } from '../format/doubts.js';
import { mtimeOf, ROOT_INO } from '../format/inode.js';
import type { Ifile, LiveInode } from '../metadata/ifile.js';
import { InodeNode } from '../tree/inode-node.js';
import { byName, type FileContent, notADirectory, type TreeEntry, type TreeNode } from '../tree/tree-node.js';
import { InodeContent, readTarget, scanDirectory } from './inode-content.js';

export function deviceOf(inode: Pick<LiveInode, 'type' | 'map'>): DeviceNumber | undefined {
  return isDevice(inode.type) ? splitDevice(inode.map.readUInt32LE(0)) : undefined;
}

/** The inode that a directory entry names. */
export function namedInode(ifile: Ifile, ino: number): LiveInode {
  if (ino < ifile.space.geometry.firstIno && ino !== ROOT_INO)
    throw corrupt(`an entry names reserved inode ${ino}`);
  return ifile.get(ino);
}

type DoubtLookup = (inode: LiveInode) => DoubtState | undefined;

/** A file of one checkpoint. Its `id` is its inode number. */
export class VolumeNode extends InodeNode implements TreeNode {
  private constructor(
    private readonly ifile: Ifile,
    readonly inode: LiveInode,
    private readonly doubtOf?: DoubtLookup,
  ) {
    super(inode.type, inode.ino, inode, mtimeOf(inode), deviceOf(inode));
  }

  static at(ifile: Ifile, ino: number, doubtOf?: DoubtLookup): VolumeNode {
    return new VolumeNode(ifile, namedInode(ifile, ino), doubtOf);
  }

  static root(ifile: Ifile, doubtOf?: DoubtLookup): VolumeNode {
    const root = VolumeNode.at(ifile, ROOT_INO, doubtOf);
    if (root.type !== 'dir') throw corrupt('the root is not a directory');
    return root;
  }

  /** A block that cannot be read shows as an entry that fails to load, so that the rest is still listed. */
  entries(): TreeEntry[] {
    if (this.type !== 'dir') throw notADirectory(`inode ${this.id}`);
    const { ifile, doubtOf } = this;
    const entries: TreeEntry[] = [];
    scanDirectory(this.inode, ifile.space, {
      entry: ({ name, ino }) => {
        if (!isDotName(name)) entries.push({ name, load: () => VolumeNode.at(ifile, ino, doubtOf) });
      },
      fault: (error, key) => {
        const load = (): never => {
          throw error;
        };
        entries.push({ name: `<directory block ${key}>`, hidesEntries: true, load });
      },
    });
    return entries.sort(byName);
  }

  doubt(): DoubtState | undefined {
    return this.doubtOf?.(this.inode);
  }

  readLink(): string {
    if (this.type !== 'symlink') throw new LfsError('wrong-type', `inode ${this.id} is not a symbolic link`);
    return readTarget(this.inode, this.ifile.space);
  }

  open(): FileContent {
    if (this.type !== 'file') throw new LfsError('wrong-type', `inode ${this.id} is not a regular file`);
    return new InodeContent(this.inode, this.ifile.space);
  }
}
