import fs from 'node:fs';
import type { Readable } from 'node:stream';
import { attempt, LfsError, onHost } from '../base/errors.js';
import { FileDevice } from '../device/file-device.js';
import { hostPath } from '../tree/host-path.js';
import { openHostSource } from '../tree/host-tree.js';
import { openTarTree, type TarOptions } from '../tree/tar-source.js';
import type { TreeNode, TreeSource } from '../tree/tree-node.js';
import { holdsVolume, locateVolume } from './locate.js';
import { Volume } from './volume.js';

function isVolume(path: string): boolean {
  const disk = FileDevice.open(path);
  try {
    const found = attempt(() => holdsVolume(locateVolume(disk, {})));
    return found instanceof LfsError || found;
  } finally {
    disk.close();
  }
}

function alreadyOpen(root: TreeNode): TreeSource {
  if (root.type !== 'dir')
    throw new LfsError('wrong-type', 'the source is not a directory', 'Give the directory that holds it.');
  return { root, skipped: [], close: () => {} };
}

/** Whatever a volume can be filled from: a directory, a tar archive or stream, or another volume. */
export async function openSource(
  input: string | Readable | TreeNode,
  options: TarOptions = {},
): Promise<TreeSource> {
  if (typeof input !== 'string') return 'pipe' in input ? openTarTree(input, options) : alreadyOpen(input);
  const stats = onHost(`read ${input}`, () => fs.statSync(hostPath(input)));
  if (stats.isDirectory()) return openHostSource(input);
  if (!(stats.isFile() || stats.isBlockDevice()) || !isVolume(input)) return openTarTree(input, options);
  const volume = Volume.open(input);
  try {
    return {
      root: volume.root(),
      skipped: [],
      verify: () => volume.verifyUndisturbed(),
      close: () => volume.close(),
    };
  } catch (error) {
    volume.close();
    throw error;
  }
}
