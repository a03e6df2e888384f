// How a mounted volume stands, learnt without opening it or its device. Nothing here keeps it from being unmounted.
import fs from 'node:fs';
import { unlessThrowing } from '../base/errors.js';
import { hostPath } from '../base/names.js';
import { type Mount, mountsOfDevice } from '../device/host/mounts.js';
import { numberOf } from '../device/host/sysfs.js';

export interface MountStatus {
  /** Where all of it is mounted. */
  directory: string;
  isReadOnly: boolean;
  /** In bytes. What is free excludes the reserve. */
  size: number;
  free: number;
}

/** The mounts that show all of a volume as it is now, the writable ones first. `number` is that of the device, as `8:1`. */
export function wholeMounts(number: string): Mount[] {
  return mountsOfDevice(number)
    .filter(({ type, top, snapshot }) => type === 'nilfs2' && top === '/' && snapshot === undefined)
    .sort((left, right) => Number(left.isViewReadOnly) - Number(right.isViewReadOnly));
}

/** Undefined if none of the `wholeMounts` can be reached. */
export function mountStatus(number: string): MountStatus | undefined {
  for (const { directory, isReadOnly, isViewReadOnly } of wholeMounts(number)) {
    const path = hostPath(directory);
    const space = unlessThrowing(() => fs.statfsSync(path));
    // It may have been unmounted just now, or something else mounted over it.
    if (!space || unlessThrowing(() => numberOf(fs.statSync(path).dev)) !== number) continue;
    const [size, free] = [space.blocks * space.bsize, space.bavail * space.bsize];
    return { directory, isReadOnly: isReadOnly || isViewReadOnly, size, free };
  }
  return undefined;
}
