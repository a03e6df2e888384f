// Small reads that ask what a device holds, for which an unreadable sector is just one that says nothing.
import { LfsError } from '../base/errors.js';
import { attemptRead, type BlockDevice, readBytes } from './block-device.js';

/** Undefined where the bytes cannot be read. */
export type Probe = (offset: number, length: number) => Buffer | undefined;

/** Several steps ask the same of one device, and each try at a bad sector can take a disk many seconds. */
const failures = new WeakMap<BlockDevice, { offset: number; end: number }[]>();

export function probeOf(device: BlockDevice): Probe {
  return (offset, length) => {
    const failed = failures.get(device) ?? [];
    if (failed.some((range) => offset <= range.offset && range.end <= offset + length)) return undefined;
    const data = attemptRead(() => readBytes(device, offset, length));
    if (!(data instanceof LfsError)) return data;
    failures.set(device, [...failed, { offset, end: offset + length }]);
    return undefined;
  };
}
