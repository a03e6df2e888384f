// A volume's label and UUID, as people write them.
import { LfsError } from '../base/errors.js';
import { encodeName } from '../base/names.js';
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
