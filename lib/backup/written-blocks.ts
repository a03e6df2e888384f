// Which parts of a volume a backup has to copy.
import { attempt, LfsError } from '../base/errors.js';
import { logEnd } from '../log/log-reader.js';
import { isNeeded } from '../metadata/liveness.js';
import type { VolumeState } from '../volume/state.js';

export interface WrittenBlocks {
  /** For each segment, ascending, how many blocks from its start. */
  segments: Map<number, number>;
  /** Those in which the sufile leaves out blocks that are live. */
  misfiled: number[];
  /** Why that could not be told. Every segment that holds a log is then included. */
  doubt?: LfsError;
}

/** Tells `visit` where each run of live blocks ends, if that is past what `isCovered`. */
function forEachUncovered(
  { metadata, head }: VolumeState,
  isCovered: (lastBlock: number) => boolean,
  visit: (lastBlock: number) => void,
): void {
  const { dat, cpfile, cno } = metadata;
  let checkpoints: number[] | undefined;
  dat.forEachRun(({ address, count, start, end }) => {
    if (address === 0 || isCovered(address + count - 1)) return;
    checkpoints ??= Array.from(cpfile.range(1, cno + 1), (checkpoint) => checkpoint.cno);
    if (isNeeded(checkpoints, start, end)) visit(address + count - 1);
  });
  for (const { pointer } of dat.file.map.blocks()) if (!isCovered(pointer)) visit(pointer);
  if (!isCovered(logEnd(head.log) - 1)) visit(logEnd(head.log) - 1);
}

/** The sufile alone will not do: a cleaner of Linux 6.1 that runs out of room leaves live blocks in clean segments. */
export function findWrittenBlocks(state: VolumeState): WrittenBlocks {
  const { reader, geometry, metadata } = state;
  const segments = new Map<number, number>();
  const misfiled = new Set<number>();
  const capacityOf = (segment: number): number =>
    geometry.segmentEnd(segment) - geometry.segmentStart(segment);
  // A bad segment is read only if something in it is live.
  const bad = new Map<number, number>();
  for (const segment of metadata.sufile.usedSegments()) {
    const blocks = Math.min(capacityOf(segment), metadata.sufile.usage(segment).blocks);
    (metadata.sufile.isBad(segment) ? bad : segments).set(segment, blocks);
  }

  const isCovered = (block: number): boolean => {
    const segment = geometry.segmentOf(block);
    return !geometry.holds(block) || block - geometry.segmentStart(segment) < (segments.get(segment) ?? 0);
  };
  /** To the end of the log that holds `block`, or with no such log, to the block itself. */
  const cover = (block: number): void => {
    const segment = geometry.segmentOf(block);
    const log = [...reader.logsOf(segment)].find((each) => logEnd(each) > block);
    segments.set(segment, (log ? logEnd(log) : block + 1) - geometry.segmentStart(segment));
  };
  const doubt = attempt(() =>
    forEachUncovered(state, isCovered, (block) => {
      const segment = geometry.segmentOf(block);
      if (bad.has(segment) && !segments.has(segment)) segments.set(segment, bad.get(segment)!);
      if (isCovered(block)) return;
      misfiled.add(segment);
      cover(block);
    }),
  );
  for (let segment = 0; doubt && segment < geometry.segments; segment++) {
    if (bad.get(segment) === 0) continue;
    const last = [...reader.logsOf(segment)].at(-1);
    if (last && !isCovered(logEnd(last) - 1)) cover(logEnd(last) - 1);
  }
  const ascending = (left: number, right: number): number => left - right;
  return {
    segments: new Map([...segments].sort(([left], [right]) => ascending(left, right))),
    misfiled: [...misfiled].sort(ascending),
    doubt: doubt instanceof LfsError ? doubt : undefined,
  };
}
