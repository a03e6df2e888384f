// The check at boot must not call a root clean that Linux then fails to mount.
import { orUndefined } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { Volume } from '../volume/volume.js';

/** Reads what a mount does: the headers of the cpfile and the sufile, the newest checkpoint, and the root directory. */
export function seemsMountable(device: BlockDevice): boolean {
  const isSound = orUndefined(() => {
    const volume = Volume.open(device);
    const { segments, cleanSegments, checkpoints, snapshots } = volume.info();
    if (cleanSegments > segments || snapshots > checkpoints) return false;
    const root = volume.root();
    if (root.unverified?.() !== undefined || root.entries().some(({ hidesEntries }) => hidesEntries))
      return false;
    return volume.warnings.length === 0;
  });
  return isSound === true;
}
