import { createCipheriv, createHash } from 'node:crypto';

/** The same seed always gives the same values. */
export function seededRandom(seed) {
  const stream = createCipheriv(
    'aes-256-ctr',
    createHash('sha256').update(String(seed)).digest(),
    Buffer.alloc(16),
  );
  const bytes = (length) => stream.update(Buffer.alloc(length));
  const below = (limit) => bytes(6).readUIntLE(0, 6) % limit;
  return {
    bytes,
    below,
    pick: (items) => items[below(items.length)],
    chance: (odds) => below(1000) < odds * 1000,
  };
}

export const noise = (length, seed = length) => seededRandom(seed).bytes(length);
