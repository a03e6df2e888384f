import { expect, test } from 'vitest';
import { checksum } from '../../lib/format/checksum';
import { SealShape, sumOfSealed, writeSeal } from '../../lib/format/seal';
import { SummaryHeader } from '../../lib/format/summary';
import { noise } from '../support/random';

test.each([
  [1024, 2, false],
  [1024, 700, true],
  [4096, 15, true],
  [4096, 2020, false],
  [65536, 100, true],
])(
  'a sealed log of blocks of %i, with %i before its seal, has the checksum of its bytes',
  (blockSize, blocks, hasSuperRoot) => {
    const shape = new SealShape(blocks, hasSuperRoot, blockSize);
    const log = Buffer.alloc(shape.logBlocks * blockSize, noise(100_003));
    log.fill(0, 0, SummaryHeader.size);
    writeSeal(log, 7, shape, 0xfeed);
    expect(sumOfSealed(log, shape, 0xfeed)).toBe(checksum(0xfeed, log.subarray(4)));
  },
);
