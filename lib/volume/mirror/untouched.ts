import { TYPE_BITS } from '../../base/file-mode.js';
import { Inode } from '../../format/inode.js';
import { LOST } from '../../format/own/attributes.js';
import { readU64 } from '../../format/struct.js';
import type { TreeNode } from '../../tree/tree-node.js';
import type { Namespace } from '../write/namespace.js';

const { mode, links, size, uid, gid, ctime, ctimeNsec, mtime, mtimeNsec } = Inode.fields;

/**
 * Whether a file with one name is just as it was copied from `node`, and neither has changed since. Nearly every file of
 * a nightly sync is, so its inode is looked at where it lies. False proves nothing.
 */
export function isUntouched({ writer, doubts, xattrs }: Namespace, ino: number, node: TreeNode): boolean {
  const { pool } = writer.ifile;
  const block = node.type === 'file' && node.links === 1 && ino >= writer.geometry.firstIno && pool.read(ino);
  if (!block || node.listedMode === undefined) return false;
  const at = pool.layout.entryOffset(ino);
  return (
    mode.get(block, at) === (TYPE_BITS.file | node.listedMode) &&
    links.get(block, at) === 1 &&
    size.get(block, at) === node.size &&
    uid.get(block, at) === node.uid &&
    gid.get(block, at) === node.gid &&
    node.hasTime?.('ctime', readU64(block, at + ctime.offset), ctimeNsec.get(block, at)) === true &&
    node.hasTime('mtime', readU64(block, at + mtime.offset), mtimeNsec.get(block, at)) &&
    !doubts.concerns(ino) &&
    xattrs.current(ino) !== LOST &&
    !xattrs.isVoid(ino)
  );
}
