// The kernel moves a block as it finds it on the disk, and gives it a new checksum. So each is verified there first.
import { attemptRead, type BlockDevice } from '../../device/block-device.js';
import type { Geometry } from '../../format/geometry.js';
import { BlockReader } from '../../integrity/block-reader.js';
import { Integrity } from '../../integrity/integrity.js';
import type { EvidenceSource } from '../../integrity/sources.js';
import { logEnd, LogReader } from '../../log/log-reader.js';
import { checkFailedLog } from '../failed-log.js';
import { sealVouchesFor } from '../sealed-blocks.js';
import type { Contents, Listing } from './contents.js';

/** What a judge is made of. */
export interface Evidence {
  device: BlockDevice;
  geometry: Geometry;
  sources: EvidenceSource[];
}

/** The addresses of all that the kernel would read, ascending. */
export function movingAddresses({ live, datBlocks }: Contents): number[] {
  return [...live, ...datBlocks].map(({ address }) => address).sort((left, right) => left - right);
}

/**
 * Throws unless the blocks at `moving` may be moved, and returns the right content of those that have to be mended first. It
 * makes its own judge, so with a `device` that has cached nothing, it goes by what the disk holds now.
 */
export function verifyMoving(
  { device, geometry, sources }: Evidence,
  { logs }: Listing,
  moving: readonly number[],
): Map<number, Buffer> {
  const integrity = new Integrity(device, geometry, { sources });
  const mendedBlocks = new BlockReader(device, geometry, { policy: 'as-mended', integrity });
  const mends = new Map<number, Buffer>();
  let next = 0;
  for (const log of logs) {
    const live: number[] = [];
    while (moving[next]! < logEnd(log)) live.push(moving[next++]!);
    const stretches = live.map((address) => ({ address, count: 1 }));
    if (live.length === 0 || sealVouchesFor({ device, geometry, integrity }, log, stretches)) continue;
    // The judge's own reader would show zeros for a bad sector, and its mends in place of what the kernel will read.
    const sumHolds = attemptRead(() => new LogReader(device, geometry).isIntact(log));
    if (sumHolds === true) continue;
    integrity.restorer.mend(log.start);
    checkFailedLog({ integrity, mendedBlocks }, log, live, sumHolds || undefined);
    const restored = integrity.restorer.at(log.start)?.mends;
    if (restored && live.some((address) => restored.has(address)))
      for (const [address, data] of restored) mends.set(address, data);
  }
  return mends;
}
