// Seeded choices. Node cannot import support/random.ts, and the benchmark has no compiler.
import { createCipheriv, createHash } from 'node:crypto';

export function randomFrom(seed) {
  const key = createHash('sha256').update(seed).digest();
  const stream = createCipheriv('aes-256-ctr', key, Buffer.alloc(16));
  const bytes = (length) => stream.update(Buffer.alloc(length));
  const fraction = () => bytes(6).readUIntLE(0, 6) / 2 ** 48;
  const below = (limit) => Math.floor(fraction() * limit);
  return {
    bytes,
    below,
    pick: (items) => items[below(items.length)],
    chance: (odds) => fraction() < odds,
    /** From `low` to `high`, with each order of magnitude as likely as the next. */
    scale: (low, high) => Math.floor(low * ((high + 1) / low) ** fraction()),
  };
}
