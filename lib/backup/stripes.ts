// Cutting compressed data into equal fragments, with one more that is their XOR.
import { promisify } from 'node:util';
import zlib from 'node:zlib';
import { sha256, type Stripe } from './manifest.js';

/** Brotli's second-fastest setting is several times quicker than deflate's fastest, at about the same size. */
const QUALITY = 1;

export function compress(data: Buffer): Promise<Buffer> {
  return promisify(zlib.brotliCompress)(data, {
    chunkSize: 1 << 20,
    params: { [zlib.constants.BROTLI_PARAM_QUALITY]: QUALITY },
  });
}

export function fragmentSize({ size, parity, members }: Stripe): number {
  return Math.ceil(size / (members.length - Number(parity)));
}

function xor(fragments: Buffer[]): Buffer {
  const { length } = fragments[0]!;
  const [sum, operand] = [new Int32Array(Math.ceil(length / 4)), new Int32Array(Math.ceil(length / 4))];
  for (const fragment of fragments) {
    new Uint8Array(operand.buffer).set(fragment);
    for (let at = 0; at < sum.length; at++) sum[at]! ^= operand[at]!;
  }
  return Buffer.from(sum.buffer, 0, length);
}

/** Fragment N goes to `directories[N]`. */
export function cut(
  compressed: Buffer,
  directories: string[],
  parity: boolean,
): { stripe: Stripe; fragments: Buffer[] } {
  const width = directories.length - Number(parity);
  const length = Math.ceil(compressed.length / width);
  const padded = Buffer.concat([compressed], length * width);
  const fragments: Buffer[] = Array.from({ length: width }, (_, index) =>
    padded.subarray(index * length, (index + 1) * length),
  );
  if (parity) fragments.push(xor(fragments));
  const members = fragments.map((fragment, index) => ({
    directory: directories[index]!,
    sha256: sha256(fragment),
  }));
  return {
    stripe: {
      id: sha256(members.map((member) => member.sha256).join()),
      size: compressed.length,
      parity,
      members,
    },
    fragments,
  };
}

/** All the fragments, or undefined if too many are missing. */
export function complete(stripe: Stripe, fragments: (Buffer | undefined)[]): Buffer[] | undefined {
  const present = fragments.filter((fragment) => fragment !== undefined);
  if (present.length === fragments.length) return present;
  if (!stripe.parity || present.length < fragments.length - 1) return undefined;
  const rebuilt = xor(present);
  return sha256(rebuilt) === stripe.members[fragments.indexOf(undefined)]!.sha256
    ? fragments.map((fragment) => fragment ?? rebuilt)
    : undefined;
}

/** The `length` bytes that the data fragments hold, or undefined if they hold something else. */
export function expand(stripe: Stripe, fragments: Buffer[], length: number): Buffer | undefined {
  try {
    const data = zlib.brotliDecompressSync(Buffer.concat(fragments, stripe.size), {
      maxOutputLength: length,
      chunkSize: Math.max(length, 64),
    });
    return data.length === length ? data : undefined;
  } catch {
    return undefined;
  }
}
