import fs from 'node:fs';
import type { Readable } from 'node:stream';
import { attempt, LfsError, onHost } from '../base/errors.js';
import { hostPath } from '../base/names.js';
import { BsdVolume } from '../bsd/volume.js';
import { FileDevice } from '../device/host/file-device.js';
import { openHostSource } from '../tree/host/source.js';
import { openTarTree, type TarOptions } from '../tree/archive/tar-source.js';
import type { TreeNode, TreeSource } from '../tree/tree-node.js';
import { locateVolume, withImage } from '../volume/locate.js';
import { holdsBsdVolume, holdsVolume } from '../volume/occupants.js';
import { Volume } from '../volume/volume.js';

export interface Source extends TreeSource {
  /** Why a volume's tree may not be the newest one. */
  warnings?: readonly string[];
  /** The image, if it is a volume. */
  volumeFile?: string;
}

function isVolume(path: string): boolean {
  const disk = FileDevice.open(path);
  try {
    const found = attempt(() => locateVolume(disk, {}));
    return found instanceof LfsError || holdsVolume(found) || holdsBsdVolume(found);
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
): Promise<Source> {
  if (typeof input !== 'string') return 'pipe' in input ? openTarTree(input, options) : alreadyOpen(input);
  const stats = onHost(`read ${input}`, () => fs.statSync(hostPath(input)));
  // It is measured, and then copied.
  if (stats.isDirectory()) return openHostSource(input, { walks: ['attributes', 'contents'] });
  if (!(stats.isFile() || stats.isBlockDevice()) || !isVolume(input)) return openTarTree(input, options);
  const guesses: string[] = [];
  const volume = withImage(input, { onWarning: (message) => guesses.push(message) }, (device) =>
    holdsBsdVolume(device) ? new BsdVolume(device) : Volume.open(device),
  );
  try {
    const root = volume.root();
    // If the list of doubts cannot be read, this is what adds the warning.
    root.doubt?.();
    return {
      root,
      skipped: [],
      get warnings() {
        return [...guesses, ...volume.warnings];
      },
      volumeFile: input,
      verify: () => volume.verifyUndisturbed(),
      close: () => volume.close(),
    };
  } catch (error) {
    volume.close();
    throw error;
  }
}
