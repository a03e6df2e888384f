// Passing over what a sparse image does not store.
import { hasErrno } from '../base/errors.js';
import { native, SEEK_DATA } from '../base/host/native.js';
import type { BlockDevice } from './block-device.js';

/** The first offset of a host file from this one on that may hold data. */
export function seekData(fd: number, offset: number): number {
  try {
    return Number(native('lseek')?.(fd, offset, SEEK_DATA) ?? offset);
  } catch (error) {
    return hasErrno(error, 'ENXIO') ? Infinity : offset;
  }
}

/** How many bytes from `offset` on are a hole in the host's file, if that is where the `length` at `offset` come from. */
export function holeAt(device: BlockDevice, offset: number, length: number): number {
  const place = device.onHost?.(offset, length);
  return place ? seekData(place.fd, place.offset) - place.offset : 0;
}
