import type { TreeNode } from '../tree-node.js';

/** Which directories are copied without what they hold. */
export interface Pruning {
  /** Those with a CACHEDIR.TAG file, which is kept itself. */
  excludeCaches?: boolean;
  /** Those on which another file system is mounted. */
  oneFileSystem?: boolean;
}

export const CACHE_TAG = 'CACHEDIR.TAG';
const SIGNATURE = Buffer.from('Signature: 8a477f597d28d172789f06886806bc55');

/** The name alone is not enough, since a file may have it by chance. */
export function isCacheTag(node: TreeNode): boolean {
  if (node.type !== 'file' || node.size < SIGNATURE.length) return false;
  const [content, start] = [node.open({ verify: false }), Buffer.alloc(SIGNATURE.length)];
  try {
    content.read(start, 0);
    return start.equals(SIGNATURE);
  } finally {
    content.close();
  }
}
