// Opens a mounted volume for its cleaner, and sets aside the memory that cleaning it takes.
import { LfsError } from '../../base/errors.js';
import type { MemoryBound } from '../../base/memory/bound.js';
import { MIB } from '../../base/units.js';
import type { Geometry } from '../../format/geometry.js';
import { notAdministrator, readOnlyMount } from '../../kernel/kernel-volume.js';
import { type Placement, withImage } from '../../volume/locate.js';
import { MountedVolume } from '../../volume/mounted/mounted-volume.js';
import { BYTES_PER_NOTE } from './dat-notes.js';
import { MAX_LISTED_BLOCKS } from './pass.js';
import { BITS_PER_BLOCK } from './segment-tally.js';

/** What the census and a ranking keep of a segment, besides its bits. */
const BYTES_PER_SEGMENT = 768;
/** What a pass keeps of each block of its victims. */
const BYTES_PER_LISTED_BLOCK = 400;
/** The caches of what is read from the device. */
const CACHE_BYTES = 32 * MIB;

export function reserveMemory(bound: MemoryBound, geometry: Geometry): void {
  const { segments, totalBlocks, totalBytes, blocksPerSegment, blockSize, datEntrySize } = geometry;
  const datBlocks = (totalBlocks * datEntrySize) / blockSize;
  const census =
    segments * BYTES_PER_SEGMENT + (totalBlocks * BITS_PER_BLOCK) / 8 + datBlocks * BYTES_PER_NOTE;
  const listed = Math.min(totalBlocks, Math.max(MAX_LISTED_BLOCKS, blocksPerSegment));
  bound.reserve(census + listed * BYTES_PER_LISTED_BLOCK + Math.min(CACHE_BYTES, totalBytes));
}

/** Throws unless this process could clean the volume. Only for a dry run may it lack the rights. */
export async function withMountedVolume<T>(
  image: string,
  { partition, offset, dryRun, warn }: Placement & { dryRun?: boolean; warn: (message: string) => void },
  work: (volume: MountedVolume) => Promise<T>,
): Promise<T> {
  const device = withImage(image, { partition, offset }, (opened) => opened);
  let volume: MountedVolume | LfsError | undefined;
  try {
    volume = MountedVolume.open(device, warn);
    if (volume instanceof LfsError) throw volume;
    if (!volume) throw readOnlyMount(device.mountAt?.(0)?.directory ?? image);
    const { obstacle, directory } = volume.kernel;
    if (obstacle && !dryRun)
      throw obstacle.code === 'denied' ? notAdministrator(directory, 'cleaning') : obstacle;
    return await work(volume);
  } finally {
    if (volume instanceof MountedVolume) volume.close();
    device.close();
  }
}
