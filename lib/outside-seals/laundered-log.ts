// Healing blocks that were rotten before a cleaner moved them. The checksum of their new log holds with the rot, so it has
// to change with them.
import { MIB } from '../base/units.js';
import { checksum } from '../format/checksum.js';
import { writeSeal } from '../format/seal.js';
import { SummaryHeader } from '../format/summary.js';
import { sealOf } from '../integrity/seals/find.js';
import { LogImage } from '../integrity/seals/restore.js';
import type { Restoration, RestoreAids } from '../integrity/sources.js';
import { type Log, logEnd } from '../log/log-reader.js';
import type { Laundered } from './moves.js';

/** A log is held in memory whole while it is healed. */
const MAX_LOG_BYTES = 64 * MIB;

/** `log` must be intact. `formerContent` gives what a block may have held where it was before. */
export function healLaundered(
  log: Log,
  blocks: readonly Laundered[],
  aids: RestoreAids,
  formerContent: (block: Laundered) => Buffer | undefined,
): Restoration {
  const { reader } = aids;
  const { start, header } = log;
  const wrong = new Set(blocks.map(({ address }) => address));
  const restoration = { start, end: logEnd(log), summary: header, wrong, isLaundered: true };
  if (header.blocks * reader.geometry.blockSize > MAX_LOG_BYTES)
    return { ...restoration, mends: new Map(), isBorrowed: false };

  const image = new LogImage(reader, start, header.blocks);
  let isBorrowed = false;
  for (const block of blocks) {
    const isRight = (data: Buffer | undefined): boolean =>
      data !== undefined && checksum(0, data) === block.rightSum;
    const former = formerContent(block);
    const right = isRight(former) ? former : [...aids.offers(block.address, log)].find(isRight);
    if (!right) continue;
    right.copy(image.block(block.address - start));
    wrong.delete(block.address);
    isBorrowed ||= right !== former;
  }
  if (wrong.size < blocks.length) {
    const seal = sealOf(reader, log);
    if (seal) writeSeal(image.data, start, seal.shape, reader.geometry.crcSeed);
    SummaryHeader.fields.dataSum.set(image.data, 0, image.sum);
  }
  return { ...restoration, mends: image.mends(aids), isBorrowed };
}
