import { createHmac, randomBytes } from 'node:crypto';
import { seededNoise } from './sieve.js';

const LETTERS = Buffer.from('abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ');
/** For when all short names of letters are taken. */
const ANY_BYTE = Buffer.from(
  Array.from({ length: 256 }, (_, byte) => byte).filter((byte) => byte > 0 && byte !== 0x2f && byte !== 0x2e),
);
/** Longer names do not collide by chance. */
const SHORT_BYTES = 11;
/** fsck and Linux give these a meaning. */
const KEPT = new Set(['.', '..', 'lost+found', '.nilfs']);

/** Stands in for names. One name always gets the same, of its own length, and two never do. The key is thrown away. */
export class Scrambler {
  private readonly key = randomBytes(32);
  private readonly short = new Map<string, Buffer>();
  private readonly taken = new Set<string>();

  constructor(private readonly keepsNames: boolean) {}

  /** Changes it in place. A slash or NUL, which makes a name impossible, stays. */
  name(bytes: Buffer, isKept = this.keepsNames): void {
    const text = bytes.toString('latin1');
    if (isKept || KEPT.has(text)) return;
    const standIn =
      bytes.length > SHORT_BYTES ? this.draw(bytes, 0) : (this.short.get(text) ?? this.assign(bytes, text));
    bytes.forEach((byte, at) => byte !== 0 && byte !== 0x2f && (bytes[at] = standIn[at]!));
  }

  /** Step by step, so that a link still leads to its file. Also where names are kept, since it may be a file's content. */
  path(bytes: Buffer): void {
    for (let start = 0, end; start < bytes.length; start = end + 1) {
      end = bytes.indexOf('/', start);
      this.name(bytes.subarray(start, (end = end < 0 ? bytes.length : end)), false);
    }
  }

  /** Nothing of it stays but its length. */
  value(bytes: Buffer): void {
    bytes.fill('x');
  }

  private assign(bytes: Buffer, text: string): Buffer {
    for (let tries = 0; ; tries++) {
      const standIn = this.draw(bytes, tries);
      const name = standIn.toString('latin1');
      if ((this.taken.has(name) || name === text || name === 'latest') && tries < 10_000) continue;
      this.taken.add(name);
      this.short.set(text, standIn);
      return standIn;
    }
  }

  private draw(bytes: Buffer, tries: number): Buffer {
    const alphabet = tries < 100 ? LETTERS : ANY_BYTE;
    const noise = seededNoise(
      createHmac('sha256', this.key).update(`${tries} `).update(bytes).digest(),
      bytes.length,
    );
    return Buffer.from(noise.map((byte) => alphabet[byte % alphabet.length]!));
  }
}
