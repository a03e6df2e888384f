// What a victim holds. Its summaries, the DAT on disk and the kernel's DAT must all agree on that, since the kernel frees a
// segment whatever is still in it.
import { corrupt } from '../../base/errors.js';
import { DAT_INO, isRootMetadata } from '../../format/inode.js';
import type { Integrity } from '../../integrity/integrity.js';
import type { CleanerCalls } from '../../kernel/cleaner-calls.js';
import type { BlockToMove, DatBlockInfo } from '../../kernel/ioctls.js';
import type { LoggedBlock } from '../../log/block-list.js';
import { hasSuperRoot, type Log } from '../../log/log-reader.js';
import { isNeeded } from '../../metadata/liveness.js';
import { checkEnded } from '../dat-audit.js';
import type { Kept } from './kept.js';
import type { RunningCensus } from './running-census.js';
import type { SegmentTally } from './segment-tally.js';

/** The kernel refuses an offset at which no file can have a byte. */
const MAX_FILE_BYTES = 2 ** 63;

/** What the summaries of a segment say, which stays true until it is freed. */
export interface Listing {
  segment: number;
  logs: Log[];
  /** These two are in order of address. */
  blocks: LoggedBlock[];
  datBlocks: LoggedBlock[];
  sealBlocks: number;
}

/** What the kernel says of those blocks at one moment. */
export interface Lifetimes {
  blocks: BlockToMove[];
  datBlocks: DatBlockInfo[];
}

/** What cleaning a segment has to do. All three are in order of address. */
export interface Contents {
  segment: number;
  live: BlockToMove[];
  dead: BlockToMove[];
  datBlocks: DatBlockInfo[];
}

/** Throws unless the summaries are intact, and list exactly the blocks that the DAT on disk has in the segment. */
export function readListing(integrity: Integrity, segment: number, tally: SegmentTally): Listing {
  const { reader, restorer, geometry } = integrity;
  // A segment that a recovery has given up counts no blocks, and what lies in it is stale.
  const logs = tally.usage.blocks === 0 ? [] : restorer.writtenLogsOf(segment, tally.usage.blocks);
  const listing: Listing = { segment, logs, blocks: [], datBlocks: [], sealBlocks: 0 };
  for (const log of logs) {
    if (!reader.summaryIsIntact(log)) throw corrupt(`the summary at block ${log.start} has a bad checksum`);
    const listed = reader.blocks(log);
    for (const block of listed) {
      const { ino, cno, pointer, key } = block;
      if (![ino, cno, pointer, key].every(Number.isSafeInteger) || key * geometry.blockSize >= MAX_FILE_BYTES)
        throw corrupt(`the summary at block ${log.start} lists an impossible block`);
      (ino === DAT_INO ? listing.datBlocks : listing.blocks).push(block);
    }
    listing.sealBlocks +=
      log.header.blocks - reader.summaryBlocks(log) - listed.length - Number(hasSuperRoot(log));
  }
  const known = listing.blocks.filter(({ address }) => tally.has('known', address)).length;
  const own = listing.datBlocks.filter(({ address }) => tally.has('own', address)).length;
  if (known < tally.count('known') || own < tally.ownBlocks)
    throw corrupt(`the summaries of segment ${segment} do not list all its blocks`);
  if (known < listing.blocks.length) throw unknownBlocks(segment);
  return listing;
}

function unknownBlocks(segment: number): Error {
  return corrupt(`the DAT does not know all the blocks in segment ${segment}`);
}

export function askLifetimes(calls: CleanerCalls, listing: Listing): Lifetimes {
  const entries = calls.virtualBlocks(listing.blocks.map(({ pointer }) => pointer));
  const blocks = listing.blocks.map(({ ino, cno, pointer, key, level, address }, index): BlockToMove => {
    const entry = entries[index]!;
    if (entry.address !== address) throw unknownBlocks(listing.segment);
    return { ino, cno, pointer, key, level, address, start: entry.start, end: entry.end };
  });
  return { blocks, datBlocks: calls.datBlocks(listing.datBlocks) };
}

/**
 * Sorts the blocks into live and dead. A checkpoint that is newer than `kept` counts as kept. Undefined if the census is too old
 * to bear out what the kernel says.
 */
export function sortOut(
  segment: number,
  lifetimes: Lifetimes,
  kept: Kept,
  census: RunningCensus,
): Contents | undefined {
  const tally = census.tallyOf(segment)!;
  // The kernel gives the same answer for a block that it has deleted and for one that a damaged tree hides.
  if (lifetimes.datBlocks.some(({ address, current }) => current === 0 && tally.has('own', address)))
    return undefined;
  const datBlocks = lifetimes.datBlocks.filter(({ address, current }) => current === address);
  const contents: Contents = { segment, live: [], dead: [], datBlocks };
  for (const block of lifetimes.blocks) {
    const { ino, pointer, address, start, end } = block;
    // The cpfile and the sufile keep no history.
    const isLive = isRootMetadata(ino)
      ? end === Infinity
      : isNeeded(kept.checkpoints, start, end) || (end > kept.next && end !== start);
    (isLive ? contents.live : contents.dead).push(block);
    if (isLive) continue;
    checkEnded(block, end === start ? Number.MAX_SAFE_INTEGER : kept.next);
    // The census has read the entry through its seal, and the kernel has not. The cpfile's and the sufile's end where they began.
    const hasDiedSince = end > census.cno || (isRootMetadata(ino) && end === start);
    if (tally.has('live', address) && !hasDiedSince && !isNeeded(census.kept.checkpoints, start, end))
      throw corrupt(`the kernel takes virtual block ${pointer} for dead, but the DAT on disk does not`);
  }
  return contents;
}
