// A volume's label and UUID, as people write them, and its checksum seed.
import { pinnedTime } from '../base/clock.js';
import { LfsError } from '../base/errors.js';
import { encodeName } from '../base/names.js';
import { checksum } from './checksum.js';
import { Superblock } from './superblock.js';

export function formatUuid(uuid: Buffer): string {
  return uuid.toString('hex').replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-');
}

export function parseUuid(text: string): Buffer {
  if (text === 'random') text = globalThis.crypto.randomUUID();
  if (!/^[0-9a-f]{8}(-?[0-9a-f]{4}){3}-?[0-9a-f]{12}$/i.test(text)) {
    throw new LfsError(
      'invalid-argument',
      `"${text}" is not a UUID`,
      'Write it like 01234567-89ab-cdef-0123-456789abcdef, or say "random".',
    );
  }
  return Buffer.from(text.replaceAll('-', ''), 'hex');
}

export function parseLabel(text: string): Buffer {
  const label = encodeName(text);
  const limit = Superblock.fields.label.size;
  if (label.length <= limit && !label.includes(0)) return label;
  throw new LfsError(
    'invalid-argument',
    `a label holds at most ${limit} bytes and no NUL, and this one has ${label.length}`,
    'Choose a shorter label.',
  );
}

/** A reproducible build takes its seed from the volume's own UUID, and any other from a random one. */
export const seedFrom = (time: number, uuid: Buffer): number => checksum(time >>> 0, uuid);

/** Whether what is written to this volume now has to come out the same every time. */
export function isReproducibleBuild({ crcSeed, created, uuid }: Superblock): boolean {
  return pinnedTime() !== undefined && crcSeed === seedFrom(created, uuid);
}
