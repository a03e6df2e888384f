// Cutting compressed data into equal fragments, with one more that is their XOR.
import { type Compressed, decompress } from './codecs.js';
import { sha256, type Stripe } from './manifest.js';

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
  { data: compressed, codec }: Compressed,
  directories: string[],
  parity: boolean,
  nameFor: (hashes: string) => string = sha256,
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
      id: nameFor(members.map((member) => member.sha256).join()),
      size: compressed.length,
      parity,
      members,
      ...(codec && { codec }),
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
export function expand(
  stripe: Stripe,
  fragments: Buffer[],
  length: number,
  room?: Buffer,
): Buffer | undefined {
  const data = fragments.length === 1 ? fragments[0]! : Buffer.concat(fragments, stripe.size);
  return decompress({ data, codec: stripe.codec }, length, room);
}
