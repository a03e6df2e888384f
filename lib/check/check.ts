// Runs the passes. Nothing here writes: the result says what is wrong, and holds all that a repair needs.
import type { Pacer } from '../base/pacer.js';
import { LenientDevice } from '../device/lenient-device.js';
import type { BlockDevice } from '../device/block-device.js';
import { Geometry } from '../format/geometry.js';
import { IFILE_INO, isRootMetadata } from '../format/inode.js';
import { NAMES_INO } from '../format/snapshot-names.js';
import { FEATURE_BLOCK_COUNT } from '../format/superblock.js';
import type { ChecksumQueue } from '../log/checksum-queue.js';
import { type Log, LogReader } from '../log/log-reader.js';
import { holdsCheckpoint } from '../metadata/liveness.js';
import { noSuchCheckpoint } from '../volume/catalog.js';
import { type Anchor, findAnchor, isWholeCheckpoint, newestSoundHead } from './anchor.js';
import { correctBookkeeping } from './bookkeeping.js';
import { CheckpointCheck, describeLoss } from './checkpoint-check.js';
import { DatCheck } from './dat-check.js';
import { CURRENT } from './dat-table.js';
import { Evidence } from './evidence.js';
import { Findings } from './findings.js';
import type { BlockMemo } from './ifile-check.js';
import { buryBadNodes, endLeaks, refineGuesses } from './lifetimes.js';
import { MapCheck } from './map-check.js';
import { checkNames } from './names-check.js';
import type { Pass } from './problems.js';
import { blameLog, blameTruncation, findBadLogs, startScrub } from './scrub.js';
import { SegmentCheck, type SegmentPlan } from './segment-check.js';
import { SummaryIndex } from './summary-index.js';
import { checkSuperblocks, type TrustedSuperblock } from './superblock-check.js';
import { TreeCheck } from './tree-check.js';

export interface CheckOptions {
  scrub?: boolean;
  /** For getting files out: keeps the newest state whatever its checksum, and checks only this checkpoint besides. */
  salvage?: { cno?: number };
  onPass?: (pass: Pass) => void;
}

/** The first two passes, which are all that an unattended check of a clean volume runs. */
export interface Foundation {
  device: LenientDevice;
  superblock: TrustedSuperblock;
  index: SummaryIndex;
  anchor: Anchor;
  findings: Findings;
}

export interface Diagnosis {
  superblock: TrustedSuperblock;
  evidence: Evidence;
  maps: MapCheck;
  checkpoints: CheckpointCheck;
  segments: SegmentPlan;
  newest: TreeCheck;
  /** The snapshots that need repair, or the checkpoint that is to be salvaged. */
  others: TreeCheck[];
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

function checkTotals(tree: TreeCheck, countsBlocks: boolean): void {
  const { inodes, blocks } = tree.totals();
  const { cno, inodes: recordedInodes, blocks: recordedBlocks } = tree.checkpoint;
  if (tree.needsRepair || (inodes === recordedInodes && (blocks === recordedBlocks || !countsBlocks))) return;
  tree.report(
    'cpfile-counts',
    IFILE_INO,
    `checkpoint ${cno} has ${inodes} inodes and ${blocks} blocks, but says ${recordedInodes} and ${recordedBlocks}`,
  );
}

function hasNameBlocks({ table, index }: Evidence): boolean {
  let found = false;
  table.forEachAllocated((pointer, flags) => {
    found ||=
      !(flags & CURRENT) &&
      table.end(pointer) === Infinity &&
      index.at(table.address(pointer))?.ino === NAMES_INO;
  });
  return found;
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
  dat.run();
  await begin('sufile');
  segments.load(maps);
  await begin('cpfile');
  checkpoints.run(maps);
  refineGuesses(evidence);
  const written = !checksums ? [] : salvage ? index.allLogs() : [...segments.writtenLogs()];
  let badLogs: Log[] | undefined;

  await begin('inodes');
  let memo: BlockMemo = new Map();
  const checkTree = async (cno: number): Promise<TreeCheck> => {
    const record = checkpoints.records.get(cno);
    if (!record) throw noSuchCheckpoint(cno);
    const tree = new TreeCheck(evidence, maps, record);
    await tree.run(memo, pacer);
    memo = tree.ifile.memo;
    if (cno === evidence.cno)
      checkpoints.honourNames(
        checkNames(evidence, maps, tree, !tree.inodes.has(NAMES_INO) && hasNameBlocks(evidence)),
      );
    checkTotals(tree, (superblock.fields.readOnlyFeatures & FEATURE_BLOCK_COUNT) !== 0n);
    if (checksums && !badLogs) {
      await begin('scrub');
      badLogs = await findBadLogs(evidence, checksums, written, pacer);
    }
    blameTruncation(evidence, tree);
    if (anchor.suspect && !checksums) blameLog(evidence, tree, anchor.suspect, 'data-doubtful');
    for (const log of badLogs ?? [])
      blameLog(evidence, tree, log, log.start === anchor.suspect?.start ? 'data-doubtful' : 'log-checksum');
    if (!salvage || cno === (salvage.cno ?? evidence.cno)) tree.publish();
    // A tree that shares these facts would overwrite their names, which a repair still needs.
    if (tree.needsRepair || salvage) memo = new Map();
    return tree;
  };
  const newest = await checkTree(evidence.cno);
  const others: TreeCheck[] = [];
  for (const cno of salvage
    ? [salvage.cno ?? evidence.cno]
    : checkpoints.snapshots().map((snapshot) => snapshot.cno)) {
    const tree = cno === evidence.cno ? undefined : await checkTree(cno);
    if (tree && (salvage || tree.needsRepair)) others.push(tree);
  }

  await begin('links');
  endLeaks(evidence);
  buryBadNodes(evidence);
  checkpoints.dropBroken();
  const numbers = [...checkpoints.records.keys()].sort((left, right) => left - right);
  const segmentPlan = segments.judge((start, end) => holdsCheckpoint(numbers, start, end));
  const wrong = correctBookkeeping(table.layout, table.bitmaps(), table.bookkeeping);
  if (wrong.size > 0 && !anchor.isStale && !findings.has('dat-block-lost'))
    findings.add('dat-bitmap', 'the bitmaps or free counts of the DAT are wrong');
  return { superblock, evidence, maps, checkpoints, segments: segmentPlan, newest, others };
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
  const checksums = options.scrub
    ? startScrub(foundation.index.reader, foundation.anchor.superRoot)
    : undefined;
  try {
    return await checkOrFallBack(foundation, pacer, options, checksums);
  } finally {
    checksums?.close();
  }
}
