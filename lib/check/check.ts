// A check of a volume, in two steps. Nothing here writes: the result says what is wrong, and holds all that a repair needs.
import { orUndefined } from '../base/errors.js';
import { Arena } from '../base/memory/arena.js';
import type { MemoryBound } from '../base/memory/bound.js';
import type { Pacer } from '../base/pacer.js';
import type { BlockDevice } from '../device/block-device.js';
import { LenientDevice } from '../device/lenient-device.js';
import { Geometry } from '../format/geometry.js';
import { BlockReader } from '../integrity/block-reader.js';
import { Integrity } from '../integrity/integrity.js';
import { expectChecksums } from '../log/checksum-queue.js';
import { Metadata } from '../metadata/metadata.js';
import { SealDirectory } from '../outside-seals/directory.js';
import { OutsideSeals } from '../outside-seals/source.js';
import { VolumeState } from '../volume/state.js';
import { Driver } from './driver.js';
import { bestDiagnosis } from './fallback.js';
import { Findings } from './findings.js';
import { memoryNeed } from './memory-need.js';
import type { Anchor } from './model/anchor.js';
import type { Diagnosis, Foundation } from './model/diagnosis.js';
import { checkAreCopies, OlderCopies } from './model/older-copies.js';
import { SummaryIndex } from './model/summary-index.js';
import type { CheckOptions } from './options.js';
import { checkSuperblocks } from './passes/1-superblocks.js';
import { findAnchor, mayBeCommitted, mendLastLogs, mendSealedEnd } from './passes/2-log.js';
import { disputeLaundered } from './passes/9-scrub.js';
import { findingOfMend, restorationsInUse } from './repair/mends.js';

/** Passes 1 and 2, which settle on the super root from which everything else is read. */
export async function checkFoundation(
  inner: BlockDevice,
  pacer: Pacer,
  memory: MemoryBound,
  { onPass, defects, healFrom = [], seals, restored = [], scrub }: CheckOptions = {},
): Promise<Foundation> {
  const device = new LenientDevice(inner, defects);
  const findings = new Findings();
  device.defects.forgetMends();
  onPass?.('superblocks');
  const superblock = await checkSuperblocks(device, findings, pacer);

  onPass?.('log');
  const { copies } = superblock;
  const geometry = new Geometry(superblock.fields);
  checkAreCopies(healFrom, geometry);
  // Older copies may be needed to find the super root, and are judged more strictly once it is known.
  let metadata: Metadata | undefined = undefined;
  // Until then, an outside seal can only be matched with the state that Linux would mount.
  let guess: { metadata?: Metadata } | undefined;
  const likelyMetadata = (): Metadata | undefined =>
    metadata ??
    (guess ??= { metadata: orUndefined(() => VolumeState.load(device, { seals }).metadata) }).metadata;
  const outside =
    seals === undefined
      ? undefined
      : new OutsideSeals(new SealDirectory(seals, geometry), device, likelyMetadata, copies[0]?.lastSequence);
  const older = healFrom.length > 0 ? new OlderCopies(healFrom, geometry, () => metadata) : undefined;
  const integrity = new Integrity(device, geometry, {
    sources: [outside ?? [], older ?? []].flat(),
    readsMedium: scrub,
    mayBeCommitted: (start, sequence) => mayBeCommitted(copies, start, sequence),
  });
  for (const restoration of restored) integrity.restorer.adopt(restoration);
  const blocks = new BlockReader(device, geometry, { policy: 'mend', integrity });
  const readSummaries = (): SummaryIndex => {
    mendLastLogs(integrity, copies);
    if (outside) mendSealedEnd(integrity, outside, copies);
    return new SummaryIndex(integrity.reader, copies, new Arena(memory.pool), integrity.restorer);
  };
  const metadataOf = ({ superRoot }: Anchor): Metadata | undefined =>
    orUndefined(() => new Metadata(new BlockReader(device, geometry), superRoot, 0));

  let index = readSummaries();
  if (outside) {
    metadata = metadataOf(findAnchor(index, new Findings()));
    // The search has had to guess which seals some logs have. With the volume's own metadata it may find more.
    if (guess) {
      outside.catalog.forgetMatches();
      integrity.restorer.forgetFailures();
      index.arena.release();
      index = readSummaries();
    }
  }
  const anchor = findAnchor(index, findings);
  if (outside || older) metadata = metadataOf(anchor);
  return {
    device,
    superblock,
    index,
    anchor,
    findings,
    memory,
    integrity,
    outside,
    blocks,
    failedLogs: new Map(),
  };
}

/** Passes 3 to 9. */
export async function check(
  foundation: Foundation,
  pacer: Pacer,
  options: CheckOptions = {},
): Promise<Diagnosis> {
  foundation.memory.reserve(memoryNeed(foundation));
  if (options.scrub) expectChecksums(foundation.device.size);
  if (options.scrub) await disputeLaundered(foundation, pacer);
  const driver = new Driver(foundation, pacer, options);
  const diagnosis = await driver.withCurrentSummaries(() => bestDiagnosis(driver, options));
  for (const restoration of restorationsInUse(diagnosis))
    if (restoration.mends.size > 0) diagnosis.evidence.findings.addForTree(findingOfMend(restoration), []);
  return diagnosis;
}
