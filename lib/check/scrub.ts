// Pass 9: the checksums over whole logs, which are all that covers file data.
import type { Pacer } from '../base/pacer.js';
import { DAT_INO } from '../format/inode.js';
import type { Log } from '../log/log-reader.js';
import { ALLOCATED } from './dat-table.js';
import type { Evidence } from './evidence.js';
import type { ProblemCode } from './problems.js';
import { blockOf, type IndexedLog } from './summary-index.js';
import type { TreeCheck } from './tree-check.js';

export async function findBadLogs(
  evidence: Evidence,
  logs: IndexedLog[],
  pacer: Pacer,
): Promise<IndexedLog[]> {
  const { blockSize } = evidence.geometry;
  pacer.bytes = 0;
  pacer.totalBytes = logs.reduce((sum, log) => sum + log.header.blocks * blockSize, 0);
  const bad: IndexedLog[] = [];
  for (const log of logs) {
    if (!evidence.index.reader.isIntact(log)) bad.push(log);
    pacer.bytes += log.header.blocks * blockSize;
    if (pacer.due) await pacer.pause();
  }
  return bad;
}

/** Tells a tree which of its inodes have blocks in a bad log. */
export function blameLog(evidence: Evidence, tree: TreeCheck, { start }: Log, code: ProblemCode): void {
  const { table, index } = evidence;
  const { cno } = tree.checkpoint;
  const log = index.logAround(start)!;
  const owners = new Set<number>();
  for (let at = 0; at < log.count; at++) {
    const { ino, pointer, key, address } = blockOf(log, at);
    const isLive =
      ino === DAT_INO
        ? cno === evidence.cno && table.addresses.get(key) === address
        : table.flags(pointer) & ALLOCATED &&
          table.address(pointer) === address &&
          table.start(pointer) <= cno &&
          table.end(pointer) > cno;
    if (isLive) owners.add(ino);
  }
  for (const ino of owners) tree.report(code, ino, `the log at block ${start} has a bad checksum`);
}
