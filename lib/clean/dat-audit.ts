// The cleaner frees whatever the DAT does not list as live, an empty segment unread. Damage that hides an
// entry costs nothing until then, since fsck can restore it from the summaries. So the DAT must add up first.
import { corrupt } from '../base/errors.js';
import type { DatRun } from '../metadata/dat.js';
import { bitRun, flipBits } from '../metadata/entry-pool.js';
import type { VolumeState } from '../volume/state.js';

/** Throws unless a block that is about to be freed can have died by checkpoint `cno`. */
export function checkEnded(
  { pointer, start, end }: Pick<DatRun, 'pointer' | 'start' | 'end'>,
  cno: number,
): void {
  if (!(start >= 1 && start <= end && end <= cno))
    throw corrupt(`virtual block ${pointer} has the impossible lifetime [${start}, ${end})`);
}

export class DatAudit {
  /** For each segment, a bit for each block written, set once something has claimed it. */
  private readonly claimed = new Map<number, { bits: Buffer; written: number }>();

  constructor(private readonly state: VolumeState) {
    state.metadata.dat.pool.verifyCounts();
  }

  checkRun({ pointer, address, count, start, end }: DatRun, isLive: boolean): void {
    if (address === 0) throw corrupt(`virtual block ${pointer} is in use, but has no address`);
    if (!isLive) checkEnded({ pointer, start, end }, this.state.metadata.cno);
    if (isLive) this.claim(address, count);
  }

  /** A live block with the wrong address would leave the right one to be freed. */
  claim(address: number, count: number): void {
    const { geometry, metadata } = this.state;
    const segment = geometry.segmentOf(address);
    let record = this.claimed.get(segment);
    if (!record) {
      const written = Math.min(metadata.sufile.usage(segment).blocks, geometry.blocksPerSegment);
      this.claimed.set(segment, (record = { bits: Buffer.alloc(Math.ceil(written / 8)), written }));
    }
    const first = address - geometry.segmentStart(segment);
    if (first < 0 || first + count > record.written)
      throw corrupt(`block ${address + count - 1} is live, but the sufile says that it was never written`);
    if (bitRun(record.bits, first, false, count) < count)
      throw corrupt(`two live blocks share an address near block ${address}`);
    flipBits(record.bits, first, count);
  }
}
