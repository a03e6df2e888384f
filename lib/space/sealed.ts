// How much of a volume its seals protect.
import { MIB } from '../base/units.js';
import { logEnd } from '../log/log-reader.js';
import { sealOf } from '../integrity/seals/find.js';
import { isNeeded } from '../metadata/liveness.js';
import type { VolumeState } from '../volume/state.js';

/** The most logs that a quick look reads, about 32 GiB of full ones. Each costs two scattered reads. */
const QUICK_LOGS = 4096;

/** A hard disk reads this much in under a second. Each sample costs it up to three seeks. */
const [SMALL_BYTES, SAMPLES] = [64 * MIB, 16];

/** The blocks of the newest checkpoint and of the snapshots, and how many of them lie in sealed logs. */
export function countSealed({ metadata, integrity }: VolumeState): { live: number; sealed: number } {
  const { dat, cpfile } = metadata;
  const snapshots = Array.from(cpfile.snapshots(), ({ cno }) => cno);
  const counts = { live: 0, sealed: 0 };
  const add = (address: number, count: number): void => {
    counts.live += count;
    if (integrity.covers(address)) counts.sealed += count;
  };
  dat.forEachRun(({ address, count, start, end }) => {
    if (address !== 0 && isNeeded(snapshots, start, end)) add(address, count);
  });
  for (const { pointer } of dat.file.map.blocks()) add(pointer, 1);
  return counts;
}

/** The share of some evenly spread segments whose first log has a seal. Undefined for a volume so small that it can be counted. */
export function sampleSealedShare({
  reader,
  geometry,
  metadata: { sufile },
}: VolumeState): number | undefined {
  const used = [...sufile.usedSegments()];
  if (used.length * geometry.segmentSize <= SMALL_BYTES) return undefined;
  const step = Math.ceil(used.length / SAMPLES);
  const logs = used
    .filter((segment, index) => index % step === 0 && sufile.usage(segment).blocks > 0)
    .map((segment) => reader.logAt(geometry.segmentStart(segment)));
  const sealed = logs.filter((log) => log && sealOf(reader, log));
  return logs.length > 1 ? sealed.length / logs.length : undefined;
}

/** From 0 to 1, or undefined where that would take long. Only a mixture of logs calls for reading the DAT. */
export function quickSealedShare(state: VolumeState): number | undefined {
  const { reader, geometry } = state;
  const { sufile } = state.metadata;
  const kinds = new Set<boolean>();
  let logs = 0;
  for (const segment of sufile.usedSegments()) {
    let end = geometry.segmentStart(segment);
    const { blocks } = sufile.usage(segment);
    for (const log of blocks === 0 ? [] : reader.writtenLogsOf(segment, blocks)) {
      logs++;
      if (logs > QUICK_LOGS) return undefined;
      kinds.add(sealOf(reader, log) !== undefined);
      end = logEnd(log);
    }
    // Blocks that no readable log covers may be of either kind.
    if (end < geometry.segmentStart(segment) + blocks) kinds.add(false).add(true);
  }
  if (kinds.size < 2) return Number(kinds.has(true));
  const { live, sealed } = countSealed(state);
  return sealed / live;
}
