// What Linux's cleaner demands of live blocks, beyond what any tree shows. It gives up for good at the first breach.
import { orUndefined } from '../../../base/errors.js';
import { decodeNode } from '../../../format/map-node.js';
import { ALLOCATED, CURRENT } from '../../model/dat/dat-table.js';
import type { Evidence } from '../../model/evidence.js';
import { witnessesOf } from '../../model/summary-index.js';
import type { BlockRun } from '../../../log/block-list.js';

/** The cleaner takes a block for dead if it ended in the checkpoint that wrote it, or before any that it protects. */
export function bury({ table, index, buriedSpans }: Evidence, pointer: number): void {
  const [start, end] = [table.start(pointer), table.end(pointer)];
  const moment = index.at(table.address(pointer))?.cno === start ? start : 1;
  buriedSpans.push([start, end]);
  table.update(pointer, { start: moment, end: moment });
}

/** A live node must parse, so one that was replaced, or has rotted in a plain checkpoint, must be dead. */
export function buryBadNodes(evidence: Evidence): void {
  const { table, index, touched, claims, trust } = evidence;
  const failed = [...trust.blamed.keys()].flatMap((start) => index.logAround(start) ?? []);
  const passOver = ({ level, pointer, address }: BlockRun): number =>
    level > 0 && table.address(pointer) === address && !(table.flags(pointer) & CURRENT) ? 0 : Infinity;
  const listed = [
    ...[...touched].flatMap((ino) => index.blocksOf(ino, passOver)),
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
