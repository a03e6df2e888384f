// The check at boot must not call a root clean that Linux then fails to mount.
import { orUndefined } from '../../base/errors.js';
import type { BlockDevice } from '../../device/block-device.js';
import { Volume } from '../../volume/volume.js';

export interface MountTrial {
  isSound: boolean;
  /** Why no checksum vouches for the root directory. Only a scrub would come upon that again. */
  unverified?: string;
}

/** Reads what a mount does: the headers of the cpfile and the sufile, the newest checkpoint, and the root directory. */
export function tryMounting(device: BlockDevice, seals?: string): MountTrial {
  const trial = orUndefined((): MountTrial => {
    const volume = Volume.open(device, { seals });
    const { segments, cleanSegments, checkpoints, snapshots } = volume.info();
    const root = volume.root();
    const unverified = root.unverified?.();
    const isSound =
      cleanSegments <= segments &&
      snapshots <= checkpoints &&
      unverified === undefined &&
      !root.entries().some(({ hidesEntries }) => hidesEntries) &&
      volume.warnings.length === 0;
    return { isSound, unverified };
  });
  return trial ?? { isSound: false };
}
