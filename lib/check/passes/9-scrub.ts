// Pass 9: the checksums over whole logs, which are all that covers file data.
// Takes the logs that are in use; gives those that fail.
import { orUndefined } from '../../base/errors.js';
import type { Pacer } from '../../base/pacer.js';
import { DAT_INO } from '../../format/inode.js';
import type { SuperRoot } from '../../format/super-root.js';
import { ChecksumQueue, expectChecksums } from '../../log/checksum-queue.js';
import type { Log } from '../../log/log-reader.js';
import { Metadata } from '../../metadata/metadata.js';
import { ALLOCATED } from '../model/dat-table.js';
import type { Evidence } from '../model/evidence.js';
import type { ProblemCode } from '../problems.js';
import { type SummaryIndex, type Witness, witnessesOf } from '../model/summary-index.js';
import type { CheckedTree, Foundation } from '../model/diagnosis.js';

/** A segment with this many blocks of the DAT is worth reading out of turn. */
const RICH_BLOCKS = 128;
/** How many segments' summaries are on their way while one is decoded. */
const FETCHED_AHEAD = 64;
/** The most that a summary says of one block, as a rule: a binfo, and a share of a finfo. */
const SUMMARY_BYTES_PER_BLOCK = 24;

function richSegments({ dat, geometry }: Metadata): Set<number> {
  const counts = new Map<number, number>();
  for (const { pointer } of dat.file.map.blocks()) {
    const segment = geometry.segmentOf(pointer);
    counts.set(segment, (counts.get(segment) ?? 0) + 1);
  }
  return new Set([...counts].flatMap(([segment, count]) => (count >= RICH_BLOCKS ? segment : [])));
}

/** Each segment in use with its count of written blocks, those that the other passes need first coming first. */
function usedSegments({ reader, geometry }: SummaryIndex, superRoot: SuperRoot): [number, number][] {
  const metadata = new Metadata(reader.device, geometry, superRoot, 0);
  const rich = richSegments(metadata);
  return [...metadata.sufile.usedSegments()]
    .sort((left, right) => Number(rich.has(right)) - Number(rich.has(left)))
    .map((segment) => [segment, metadata.sufile.usage(segment).blocks]);
}

/** The logs that a sound volume would have. */
async function likelyLogs({ device, index, anchor }: Foundation, pacer: Pacer): Promise<Log[]> {
  const { geometry } = index;
  const segments = orUndefined(() => usedSegments(index, anchor.superRoot)) ?? [];
  const logs: Log[] = [];
  for (let at = 0, fetched = 0; at < segments.length; at++) {
    for (; fetched < Math.min(segments.length, at + FETCHED_AHEAD); fetched++) {
      const start = geometry.segmentStart(segments[fetched]![0]) * geometry.blockSize;
      device.advise('fetch', start, geometry.blocksPerSegment * SUMMARY_BYTES_PER_BLOCK);
    }
    const [segment, blocks] = segments[at]!;
    for (const log of index.reader.writtenLogsOf(segment, blocks, index.logsOf(segment))) logs.push(log);
    if (pacer.due) await pacer.pause();
  }
  return logs;
}

/** Starts the scan, so that the other passes run meanwhile. They get their summaries before it takes up the disk. */
export async function startScrub(foundation: Foundation, pacer: Pacer): Promise<ChecksumQueue> {
  const { device, index } = foundation;
  expectChecksums(device.size);
  const logs = await likelyLogs(foundation, pacer);
  // Rot is on the medium, not in the cache. And the host reads ahead far more slowly between cached pages.
  device.advise('drop', 0, Math.min(device.size, index.geometry.totalBytes));
  return new ChecksumQueue(index.reader, logs);
}

export async function findBadLogs(
  evidence: Evidence,
  checksums: ChecksumQueue,
  logs: Log[],
  pacer: Pacer,
): Promise<Log[]> {
  const { blockSize } = evidence.geometry;
  pacer.bytes = 0;
  pacer.totalBytes = logs.reduce((sum, log) => sum + log.header.blocks * blockSize, 0);
  const bad: Log[] = [];
  for (const log of logs) {
    if (!checksums.isIntact(log)) bad.push(log);
    pacer.bytes += log.header.blocks * blockSize;
    if (pacer.due) await pacer.pause();
  }
  return bad;
}

function ownersOf(evidence: Evidence, cno: number, blocks: Witness[]): Set<number> {
  const { table } = evidence;
  const owners = new Set<number>();
  for (const { ino, pointer, key, address } of blocks) {
    const isLive =
      ino === DAT_INO
        ? cno === evidence.cno && table.addresses.get(key) === address
        : table.flags(pointer) & ALLOCATED &&
          table.address(pointer) === address &&
          table.start(pointer) <= cno &&
          table.end(pointer) > cno;
    if (isLive) owners.add(ino);
  }
  return owners;
}

/** Tells a tree which of its inodes have blocks in a bad log. */
export function blameLog(evidence: Evidence, tree: CheckedTree, { start }: Log, code: ProblemCode): void {
  const blocks = witnessesOf(evidence.index.logAround(start)!);
  for (const ino of ownersOf(evidence, tree.checkpoint.cno, blocks))
    tree.report(code, ino, `the log at block ${start} has a bad checksum`);
}

/** The summary of a log that the end of the image cuts through still vouches for the blocks that are gone. */
export function blameTruncation(evidence: Evidence, tree: CheckedTree): void {
  const { device, geometry, index } = evidence;
  const cut = Math.floor(device.size / geometry.blockSize);
  const log = geometry.holds(cut) ? index.logsOf(geometry.segmentOf(cut)).at(-1) : undefined;
  const gone = log ? witnessesOf(log).filter(({ address }) => address >= cut) : [];
  for (const ino of ownersOf(evidence, tree.checkpoint.cno, gone))
    tree.report(
      'data-doubtful',
      ino,
      `inode ${ino} has blocks past the end of the image, which will read as zeros`,
    );
}
