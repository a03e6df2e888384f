// Working out what a segment held when it was sealed. Nothing here writes.
import { checksum } from '../format/checksum.js';
import { COLUMNS, type SegmentSeal } from '../format/own/segment-seal.js';
import type { RestoreAids } from '../integrity/sources.js';
import { SegmentImage } from './segment-image.js';

/** All by address. Each mend has the checksum that the seal gives for its block. */
export interface Rebuilt {
  mends: Map<number, Buffer>;
  wrong: Set<number>;
  /** The mends in which another copy of the volume had a part. */
  borrowed: Set<number>;
}

function xorOf(first: Buffer, ...others: Buffer[]): Buffer {
  const result = Buffer.from(first);
  for (const other of others) for (let at = 0; at < other.length; at++) result[at]! ^= other[at]!;
  return result;
}

/** `offers` gives what other copies of the volume have for a block. */
export function rebuildSegment(
  seal: SegmentSeal,
  { reader, isUnreadable }: RestoreAids,
  offers: (address: number) => Iterable<Buffer> = () => [],
): Rebuilt {
  const { geometry } = reader;
  const { start, sums } = seal;
  const image = new SegmentImage(geometry).load(reader.device, geometry.segmentOf(start), sums.length);
  const rebuilt: Rebuilt = { mends: new Map(), wrong: new Set(), borrowed: new Set() };
  const accept = (index: number, block: Buffer): boolean => {
    const isRight = checksum(0, block) === sums[index];
    if (isRight) rebuilt.mends.set(start + index, block);
    return isRight;
  };

  for (let column = 0; column < COLUMNS; column++) {
    const parityOf = ({ parity }: { parity: Buffer }): Buffer =>
      parity.subarray(column * geometry.blockSize, (column + 1) * geometry.blockSize);
    const wrong = new Set<number>();
    for (let index = column; index < sums.length; index += COLUMNS) {
      if (image.sums[index] !== sums[index]) wrong.add(index);
      // An unreadable block reads as zeros, which may be just what it held.
      else if (isUnreadable(start + index)) accept(index, Buffer.from(image.block(index)));
    }
    if (wrong.size === 0) continue;
    // This is how the wrong blocks of the column differ from what they held, taken together.
    let difference = xorOf(parityOf(image), parityOf(seal));
    const useParity = (): void => {
      const [index] = wrong.size === 1 ? wrong : [];
      if (index !== undefined && accept(index, xorOf(image.block(index), difference))) wrong.clear();
    };
    useParity();
    const beyondParity = [...wrong];
    for (const index of beyondParity) {
      for (const offer of offers(start + index)) {
        if (!accept(index, Buffer.from(offer))) continue;
        difference = xorOf(difference, image.block(index), offer);
        wrong.delete(index);
        break;
      }
    }
    useParity();
    for (const index of beyondParity) rebuilt[wrong.has(index) ? 'wrong' : 'borrowed'].add(start + index);
  }
  return rebuilt;
}
