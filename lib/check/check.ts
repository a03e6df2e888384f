// Runs the passes. Nothing here writes: the result says what is wrong, and holds all that a repair needs.
import type { Pacer } from '../base/pacer.js';
import { LenientDevice } from '../device/lenient-device.js';
import type { BlockDevice } from '../device/block-device.js';
import { Geometry } from '../format/geometry.js';
import { isRootMetadata } from '../format/inode.js';
import { FEATURE_BLOCK_COUNT } from '../format/superblock.js';
import type { ChecksumQueue } from '../log/checksum-queue.js';
import { type Log, LogReader } from '../log/log-reader.js';
import { holdsCheckpoint } from '../metadata/liveness.js';
import { findAnchor, isWholeCheckpoint, newestSoundHead } from './passes/2-log.js';
import { correctBookkeeping } from './model/bookkeeping.js';
import { CheckpointCheck, describeLoss } from './passes/5-cpfile.js';
import { DatCheck } from './passes/3-dat.js';
import { Evidence } from './model/evidence.js';
import { Findings } from './findings.js';
import { buryBadNodes, endLeaks, refineGuesses } from './passes/blocks/lifetimes.js';
import { MapCheck } from './passes/blocks/map-check.js';
import type { Pass } from './problems.js';
import { findBadLogs, startScrub } from './passes/9-scrub.js';
import { SegmentCheck } from './passes/4-sufile.js';
import { SummaryIndex } from './model/summary-index.js';
import { checkSuperblocks } from './passes/1-superblocks.js';
import { TreePasses } from './trees.js';
import type { Diagnosis, Foundation } from './model/diagnosis.js';

export interface CheckOptions {
  scrub?: boolean;
  /** For getting files out: keeps the newest state whatever its checksum, and checks only this checkpoint besides. */
  salvage?: { cno?: number };
  onPass?: (pass: Pass) => void;
}

export async function checkFoundation(
  inner: BlockDevice,
  pacer: Pacer,
  { onPass }: CheckOptions = {},
): Promise<Foundation> {
  const device = new LenientDevice(inner);
  const findings = new Findings();
  onPass?.('superblocks');
  const superblock = await checkSuperblocks(device, findings, pacer);
  onPass?.('log');
  const index = new SummaryIndex(new LogReader(device, new Geometry(superblock.fields)));
  return { device, superblock, index, anchor: findAnchor(index, superblock.cursors, findings), findings };
}

async function checkFrom(
  foundation: Foundation,
  pacer: Pacer,
  { salvage, onPass }: CheckOptions,
  checksums?: ChecksumQueue,
): Promise<Diagnosis> {
  const { device, superblock, index, anchor, findings } = foundation;
  const evidence = new Evidence(device, index, anchor, findings);
  const { table } = evidence;
  const dat = new DatCheck(evidence);
  const maps = new MapCheck(evidence, dat);
  const segments = new SegmentCheck(evidence, dat);
  const checkpoints = new CheckpointCheck(evidence);
  const begin = async (pass: Pass): Promise<void> => {
    onPass?.(pass);
    if (pacer.due) await pacer.pause();
  };

  await begin('dat');
  await dat.run(pacer);
  await begin('sufile');
  segments.load(maps);
  await begin('cpfile');
  checkpoints.run(maps);
  refineGuesses(evidence);

  await begin('inodes');
  const written = !checksums ? [] : salvage ? index.allLogs() : segments.writtenLogs();
  const scrub = async (): Promise<Log[]> => {
    await begin('scrub');
    return findBadLogs(evidence, checksums!, written, pacer);
  };
  const countsBlocks = (superblock.fields.readOnlyFeatures & FEATURE_BLOCK_COUNT) !== 0n;
  const trees = new TreePasses(evidence, maps, checkpoints, {
    countsBlocks,
    salvage,
    scrub: checksums && scrub,
  });
  const { newest, others } = await trees.run(pacer);

  await begin('links');
  endLeaks(evidence);
  buryBadNodes(evidence);
  checkpoints.dropBroken();
  const numbers = [...checkpoints.records.keys()].sort((left, right) => left - right);
  const segmentPlan = segments.judge((start, end) => holdsCheckpoint(numbers, start, end));
  const wrong = correctBookkeeping(table.layout, table.bitmaps(), table.bookkeeping);
  if (wrong.size > 0 && !anchor.isStale && !findings.has('dat-block-lost'))
    findings.add('dat-bitmap', 'the bitmaps or free counts of the DAT are wrong');
  return { superblock, evidence, checkpoints: checkpoints.records, segments: segmentPlan, newest, others };
}

async function checkOrFallBack(
  foundation: Foundation,
  pacer: Pacer,
  options: CheckOptions,
  checksums?: ChecksumQueue,
): Promise<Diagnosis> {
  const { index, anchor, findings } = foundation;
  const initial = findings.copy();
  const diagnosis = await checkFrom(foundation, pacer, options, checksums);
  const { suspect } = anchor;
  const isExplained = findings
    .list()
    .some(({ code, pass }) => code !== 'data-doubtful' && !['superblocks', 'log', 'scrub'].includes(pass));
  if (!suspect || options.salvage || isExplained || !isWholeCheckpoint(suspect)) return diagnosis;
  if (index.reader.finfos(suspect).every(({ ino }) => isRootMetadata(ino))) return diagnosis;

  // Something in the last checkpoint is wrong, and nothing shows what. The one before it is at least certain.
  const earlier = newestSoundHead(index, suspect);
  if (earlier?.claimed[0] !== diagnosis.evidence.cno - 1) return diagnosis;
  initial.add('checkpoints-lost', describeLoss(earlier.claimed[0], diagnosis.evidence.cno));
  const fallback = await checkFrom(
    { ...foundation, anchor: { ...earlier, head: undefined }, findings: initial },
    pacer,
    options,
    checksums,
  );
  return initial.list().every(({ code, cost }) => cost === null || code === 'checkpoints-lost')
    ? fallback
    : diagnosis;
}

export async function check(
  foundation: Foundation,
  pacer: Pacer,
  options: CheckOptions = {},
): Promise<Diagnosis> {
  const checksums = options.scrub ? await startScrub(foundation, pacer) : undefined;
  try {
    return await checkOrFallBack(foundation, pacer, options, checksums);
  } finally {
    checksums?.close();
  }
}
