// What Linux's cleaner demands of live blocks, beyond what any tree shows. It gives up for good at the first breach.
import { orUndefined } from '../../../base/errors.js';
import { isRootMetadata } from '../../../format/inode.js';
import { decodeNode } from '../../../format/map-node.js';
import { ALLOCATED, CURRENT, KEPT, UNVOUCHED } from '../../model/dat-table.js';
import type { Evidence } from '../../model/evidence.js';
import { witnessesOf } from '../../model/summary-index.js';

/** The cleaner takes a block for dead if it ended in the checkpoint that wrote it, or before any that it protects. */
function bury({ table, index, buriedSpans }: Evidence, pointer: number): void {
  const [start, end] = [table.start(pointer), table.end(pointer)];
  const moment = index.at(table.address(pointer))?.cno === start ? start : 1;
  buriedSpans.push([start, end]);
  table.update(pointer, { start: moment, end: moment });
}

/** A live node must parse, so one that was replaced, or has rotted in a plain checkpoint, must be dead. */
export function buryBadNodes(evidence: Evidence): void {
  const { table, index, touched, claims, trust } = evidence;
  const failed = [...trust.blamed.keys()].flatMap((start) => index.logAround(start) ?? []);
  const listed = [
    ...[...touched].flatMap((ino) => index.blocksOf(ino)),
    ...failed.flatMap(witnessesOf),
  ].filter(({ pointer, address }) => table.address(pointer) === address);
  for (const { pointer, level } of [
    ...listed,
    ...[...claims].map(([pointer, { level }]) => ({ pointer, level })),
  ]) {
    if (level === 0 || !(table.flags(pointer) & ALLOCATED) || table.end(pointer) <= table.start(pointer))
      continue;
    if (!orUndefined(() => decodeNode(evidence.read(table.address(pointer))))) bury(evidence, pointer);
  }
}

interface LiveRun {
  pointer: number;
  cno: number;
  key: number;
  count: number;
}

/** The live data of each inode that has some which the newest tree does not use. No others can clash. */
function liveRunsByInode({ table, index }: Evidence): Map<number, LiveRun[]> {
  const byInode = new Map<number, LiveRun[]>();
  for (const isCurrent of [false, true]) {
    if (isCurrent && byInode.size === 0) break;
    table.forEachStretch((first, { flags, address, start, end, count: total }) => {
      if (Boolean(flags & CURRENT) !== isCurrent || flags & UNVOUCHED) return;
      for (let done = 0, count; done < total; done += count) {
        const run = index.logListing(address + done)!.list.runAround(address + done);
        const skipped = address + done - run.address;
        count = Math.min(total - done, run.count - skipped);
        const isDead = end === run.cno || (end <= start && end === 1);
        if (isDead || run.level > 0 || isRootMetadata(run.ino)) continue;
        const live = { pointer: first + done, cno: run.cno, key: run.key + skipped, count };
        if (!byInode.get(run.ino)?.push(live) && !isCurrent) byInode.set(run.ino, [live]);
      }
    });
  }
  return byInode;
}

/**
 * No two live blocks may have one inode, checkpoint and offset in their summaries. The one that no tree uses dies.
 * Where trees use both, one is to be written again under a checkpoint number of its own.
 */
export function separateClashes(evidence: Evidence): void {
  const { table, findings, relabelled } = evidence;
  const rank = (pointer: number): number =>
    table.flags(pointer) & CURRENT ? 2 : table.flags(pointer) & KEPT ? 1 : 0;
  for (const [ino, runs] of liveRunsByInode(evidence)) {
    runs.sort((left, right) => left.cno - right.cno || left.key - right.key);
    const clashing = runs.filter(
      (run, at) =>
        at > 0 && runs[at - 1]!.cno === run.cno && runs[at - 1]!.key + runs[at - 1]!.count > run.key,
    );
    for (const cno of new Set(clashing.map((run) => run.cno))) {
      const holders = new Map<number, number>();
      for (const { pointer, key, count } of runs.filter((run) => run.cno === cno)) {
        for (let at = 0; at < count; at++) {
          const rivals = [holders.get(key + at) ?? [], pointer + at].flat();
          const [winner, loser] = rivals.sort(
            (left, right) => rank(right) - rank(left) || table.address(right) - table.address(left),
          );
          holders.set(key + at, winner!);
          if (loser === undefined) continue;
          findings.add(
            'block-clash',
            `inode ${ino} has two live blocks for offset ${key + at} of checkpoint ${cno}`,
          );
          if (rank(loser) > 0) relabelled.add(loser);
          else bury(evidence, loser);
        }
      }
    }
  }
}
