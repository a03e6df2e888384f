import fs from 'node:fs';
import { pinBackup, pinGenerations } from '../../lib/backup/backup-device.js';
import { LfsError } from '../../lib/base/errors.js';
import type { BlockDevice } from '../../lib/device/block-device.js';
import { usageError } from '../output/report.js';
import { withImage } from '../../lib/volume/locate.js';

export const isBackupSet = (image: string): boolean => fs.existsSync(`${image}/generations`);

/** IMAGE as the library takes it: a path, or for a directory of a backup set, the set as a device. */
export function resolveImage(
  image: string,
  { generation }: { generation?: number },
  writable = false,
): string | BlockDevice {
  if (isBackupSet(image)) {
    if (writable)
      throw new LfsError(
        'unsupported',
        `${image} is a backup set, which is read-only`,
        'Make a volume of it with `lfs backup restore`.',
      );
    return pinBackup(image, generation);
  }
  if (generation !== undefined)
    throw usageError(`${image} is not a backup set, so it has no generations`, 'Use --at for a checkpoint.');
  return image;
}

/** The volume in an image, or every generation of a backup set, the newest first. They stay open until the process ends. */
export function openCopies(image: string): BlockDevice[] {
  if (isBackupSet(image)) return pinGenerations(image);
  if (fs.statSync(image, { throwIfNoEntry: false })?.isDirectory())
    throw usageError(`${image} holds no backup set`, 'Give --heal-from a directory of a set, or an image.');
  return [withImage(image, {}, (device) => device)];
}
