import { type DeviceNumber, type FileType, PERMISSION_BITS } from '../base/file-mode.js';
import type { TreeNode } from './tree-node.js';

/** What a node takes from an inode, in any format. Its `id` is the inode number. */
export abstract class InodeNode {
  readonly mode: number;
  readonly uid: number;
  readonly gid: number;
  readonly links: number;
  readonly size: number;
  readonly mayHaveHoles = true;

  protected constructor(
    readonly type: FileType,
    readonly id: number,
    inode: Pick<TreeNode, 'mode' | 'uid' | 'gid' | 'links' | 'size'>,
    readonly mtimeNs: bigint,
    readonly device: DeviceNumber | undefined,
  ) {
    this.mode = inode.mode & PERMISSION_BITS;
    this.uid = inode.uid;
    this.gid = inode.gid;
    this.links = inode.links;
    this.size = inode.size;
  }
}
