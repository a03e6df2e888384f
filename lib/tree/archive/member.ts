// What a reader of any kind of archive gives for each file.
import { isZero } from '../../base/bytes.js';
import { LfsError } from '../../base/errors.js';
import type { DeviceNumber, FileType } from '../../base/file-mode.js';
import { KIB, MIB } from '../../base/units.js';
import type { Xattrs } from '../../base/xattrs.js';
import { type BlockDevice, readBytes } from '../../device/block-device.js';
import type { Attributes, Extent, SkippedEntry } from '../tree-node.js';

/** Sixteen times what Linux takes in one call. */
export const MAX_PATH_BYTES = 64 * KIB;

export interface StoredExtent extends Extent {
  /** Where its data is in the archive. */
  stored: number;
}

export interface Member extends Attributes {
  path: string;
  type: FileType | 'hardlink';
  size: number;
  target: string;
  device: DeviceNumber;
  extents: StoredExtent[];
  xattrs: Xattrs;
  /** In cpio, the names of one file share this, and any of them may have the data. */
  linkKey?: string;
}

/** What a reader has to say besides. */
export interface Remarks {
  skipped: SkippedEntry[];
  warnings: string[];
}

export function badArchive(what: string, kind: 'tar' | 'cpio' = 'tar'): LfsError {
  const check = kind === 'tar' ? 'tar -tf FILE' : 'cpio -t < FILE';
  return new LfsError(
    'bad-input',
    `the ${kind} archive is damaged: ${what}`,
    `Check it with \`${check}\`, or make it again.`,
  );
}

export const CUT_SHORT = 'it ends too early, so it was cut short';
export const NO_END = 'the archive has no proper end marker, so it may have been cut short between two files';

export const leftOutFrom = (position: number): string =>
  `what follows the end of the archive, from byte ${position} on, was left out`;

/** Returns where the zeros end. It yields so that the caller can pause. */
export function* skipZeros(archive: BlockDevice, from: number): Generator<undefined, number> {
  for (let at = from; at < archive.size; at += MIB) {
    const data = readBytes(archive, at, Math.min(MIB, archive.size - at));
    if (!isZero(data)) return at + data.findIndex((byte) => byte !== 0);
    yield;
  }
  return archive.size;
}

export function count(
  value: string | number | undefined,
  what: string,
  limit = Number.MAX_SAFE_INTEGER,
): number {
  const number = Number(value);
  if (!Number.isInteger(number) || number < 0 || number > limit)
    throw badArchive(`a member has an impossible ${what}`);
  return number;
}
