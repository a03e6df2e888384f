import { LfsError } from '../base/errors.js';
import {
  type DeviceNumber,
  type FileType,
  isDevice,
  PERMISSION_BITS,
  splitDevice,
} from '../base/file-mode.js';
import { NANOSECONDS } from '../base/units.js';
import { byName, type FileContent, notADirectory, type TreeEntry, type TreeNode } from '../tree/tree-node.js';
import { isDotName, scanDirectory, WHITEOUT } from './directory.js';
import { damaged } from './errors.js';
import type { BsdFile } from './file.js';
import type { Ifile } from './ifile.js';
import { ROOT_INO, wordAt } from './layout.js';

/** A file of a BSD-LFS volume. Its `id` is its inode number. */
export class BsdNode implements TreeNode {
  readonly type: FileType;
  readonly id: number;
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly links: number;
  readonly size: number;
  readonly mtimeNs: bigint;
  readonly device?: DeviceNumber;
  readonly mayHaveHoles = true;
  private readonly file: BsdFile;

  private constructor(
    private readonly ifile: Ifile,
    ino: number,
  ) {
    if (ino < ROOT_INO) throw damaged(`an entry names reserved inode ${ino}`);
    this.file = ifile.open(ino);
    const { inode, type } = this.file;
    this.type = type;
    this.id = ino;
    this.mode = inode.mode & PERMISSION_BITS;
    this.uid = inode.uid;
    this.gid = inode.gid;
    this.links = inode.links;
    this.size = inode.size;
    this.mtimeNs = BigInt(inode.mtime) * NANOSECONDS + BigInt(inode.mtimeNs);
    // NetBSD packs major and minor as Linux does.
    if (isDevice(type)) this.device = splitDevice(wordAt(ifile.disk.layout, inode.pointers, 0));
  }

  static root(ifile: Ifile): BsdNode {
    const root = new BsdNode(ifile, ROOT_INO);
    if (root.type !== 'dir') throw damaged('the root is not a directory');
    return root;
  }

  entries(): TreeEntry[] {
    if (this.type !== 'dir') throw notADirectory(`inode ${this.id}`);
    const entries: TreeEntry[] = [];
    for (const item of scanDirectory(this.file)) {
      if ('error' in item) {
        const load = (): never => {
          throw item.error;
        };
        entries.push({ name: `<entries at byte ${item.offset}>`, hidesEntries: true, load });
      } else if (!isDotName(item.name) && item.type !== WHITEOUT) {
        entries.push({ name: item.name, load: () => new BsdNode(this.ifile, item.ino) });
      }
    }
    return entries.sort(byName);
  }

  readLink(): string {
    if (this.type !== 'symlink') throw new LfsError('wrong-type', `inode ${this.id} is not a symbolic link`);
    return this.file.readLink();
  }

  open(): FileContent {
    if (this.type !== 'file') throw new LfsError('wrong-type', `inode ${this.id} is not a regular file`);
    return this.file;
  }
}
