// Pass 3: the DAT, against the summaries.
// It fills and corrects the copy of the DAT, and gives its reasons for running the passes again.
import { orUndefined } from '../../base/errors.js';
import type { Pacer } from '../../base/pacer.js';
import { DAT_INO, Inode, SECTOR_SIZE } from '../../format/inode.js';
import { bitRun, testBit } from '../../metadata/entry-pool.js';
import { rawMetadata } from '../model/anchor.js';
import { correctBookkeeping } from '../model/bookkeeping.js';
import { isOfAge } from '../model/dat/copies.js';
import type { DatCorrections } from '../model/dat/corrections.js';
import type { RestartReason } from '../model/diagnosis.js';
import type { Evidence } from '../model/evidence.js';
import { isSaneMetadataInode } from '../model/inodes/inode-info.js';
import { type IndexedLog, type SummaryEntry, summaryEntriesOf } from '../model/summary-index.js';
import { finding } from '../problems/finding.js';
import { loadDat } from './dat/dat-load.js';

/** Reading the summaries for a block of the DAT takes about this many times as long as reading the block. */
const SUMMARY_WORK = 2;

/** Accepts as many of `limit` entries as one summary agrees with, and returns how many that is. */
function acceptRun(dat: DatCorrections, pointer: number, address: number, limit: number): number {
  const { evidence } = dat;
  const log = evidence.index.logListing(address);
  if (!log || evidence.isLate(log)) return 0;
  const count = log.list.countAgreeing(address, pointer, evidence.hasPossibleLifetime(pointer) ? limit : 1);
  if (count > 0) dat.accept(pointer, count, log);
  return count;
}

/** Entries that are in use, and that no summary agrees with or that may be out of date, go into `disputed`. */
function acceptRange(dat: DatCorrections, first: number, end: number, disputed: number[]): void {
  const { table, index } = dat.evidence;
  const { layout, outdated } = table;
  const bitmap = table.bookkeeping.get(layout.bitmapKey(layout.groupOf(first)));
  const isUnsure = !table.hasSureBitmap(first);
  for (let pointer = Math.max(1, first), count; pointer < end; pointer += count) {
    const bit = pointer % layout.entriesPerGroup;
    const limit = isUnsure || outdated.size > 0 ? 1 : end - pointer;
    const { address, end: death, count: alike } = table.stretch(pointer, limit);
    const hasBit = bitmap !== undefined && testBit(bitmap, bit);
    // An entry that was freed keeps its address, so an address alone counts only where no summary can say.
    const isMarked = isUnsure ? address !== 0 && (hasBit || !index.logAround(address)) : hasBit;
    count = bitmap ? bitRun(bitmap, bit, hasBit, alike) : alike;
    // A current entry that is marked free would be handed out twice, so it counts as in use.
    if (!isMarked && (address === 0 || death !== Infinity)) continue;
    const isBelieved = address !== 0 && !table.isOutdated(pointer);
    for (let done = 0; done < count;) {
      const accepted = isBelieved ? acceptRun(dat, pointer + done, address + done, count - done) : 0;
      if (accepted === 0) disputed.push(pointer + done);
      done += Math.max(1, accepted);
    }
  }
}

/**
 * Segments are reused. If the disk lost a write, the log from the segment's previous use is still there, and the
 * DAT agrees with none of its blocks.
 *  - Its checksum holds: the whole new write was lost, so the log is marked stale.
 *  - Its checksum fails: some new blocks arrived under the old summary, so that summary is disowned too.
 */
function setAsideStaleLogs(dat: DatCorrections, disputed: number[]): RestartReason[] {
  const { evidence } = dat;
  const { table, notes, index, integrity } = evidence;
  const reasons = new Set<RestartReason>();
  const contradictions = new Map<IndexedLog, number>();
  for (const pointer of disputed) {
    // The fault may lie with the block of the DAT itself, which was loaded without verifying its log.
    const own = index.at(table.addresses.get(table.layout.entryKey(pointer))!)?.log;
    if (own && !integrity.reached.has(own.start) && !integrity.isGood(own)) reasons.add('dat-log-failed');
    const log = evidence.hasPossibleLifetime(pointer) ? index.logAround(table.address(pointer)) : undefined;
    if (log && !notes.agreed.has(log) && !table.isOutdated(pointer))
      contradictions.set(log, (contradictions.get(log) ?? 0) + 1);
  }
  const stale = [...contradictions].flatMap(([log, count]) =>
    (count > 1 && !evidence.isLate(log)) || !integrity.isGood(log) ? [log] : [],
  );
  for (const log of stale) dat.markStale(log);
  for (const log of stale.filter((each) => !integrity.isGood(each))) {
    index.disown(log, (other) => notes.agreed.has(other));
    reasons.add('summary-disowned');
  }
  return [...reasons];
}

/** A block in a failed log stays, unless the original that the cleaner copied shows it to be wrong, or all of it is missing. */
function holdAgainstOriginal(dat: DatCorrections, block: SummaryEntry): void {
  const original = dat.copies.original(block);
  if (original && dat.copies.confirm(block, original)) return;
  if (original) dat.restore(original);
  else if (dat.evidence.isGone(block.address)) dat.drop(block.pointer);
  else return;
  dat.withdrawAgreement(block.log);
}

/** A verified copy is best, then the block where the entry says that it is, then any other copy. */
function decideEntry(dat: DatCorrections, pointer: number): void {
  const { evidence, copies } = dat;
  const { table, notes } = evidence;
  const start = evidence.hasPossibleLifetime(pointer) ? table.start(pointer) : undefined;
  const isOutdated = table.isOutdated(pointer);
  const all = copies.available(pointer);
  const ofAge = copies.best(all.filter((copy) => start === undefined || isOfAge(copy, start)));
  const [newest] = all;
  // An older version of the DAT does not know that the number has since gone to another block.
  const isReused =
    isOutdated &&
    newest &&
    (newest.cno || newest.log.header.cno) > (start ?? 0) &&
    !isOfAge(newest, start ?? 0);
  const copy = isReused ? copies.best(all) : ofAge;
  const isThere = copy?.address === table.address(pointer);
  if (copy && (isReused || isThere || notes.confirmed.has(copy.address) || evidence.isProof(copy.log))) {
    dat.restore(copy);
  } else if (dat.mayKeepUnlisted(pointer)) {
    dat.keepUnlisted(pointer);
  } else {
    const other = copy ?? (table.isSure(pointer) || isOutdated ? undefined : copies.best(all));
    if (!other) return dat.drop(pointer);
    dat.restore(other);
  }
  if (isOutdated && table.end(pointer) === Infinity) dat.markGuessed(pointer);
}

/** The entries would ask for the summaries in an order of their own. The sufile is not checked yet, so this is only a guess at which. */
async function readSummariesInOrder({ index, anchor, device }: Evidence, pacer: Pacer): Promise<void> {
  const used = orUndefined(() => [...rawMetadata(index.reader, anchor.superRoot, 0).sufile.usedSegments()]);
  for (const segment of used ?? []) {
    if (device.isSlow) index.logsOf(segment);
    if (pacer.due) await pacer.pause();
  }
}

export async function checkDat(dat: DatCorrections, pacer: Pacer): Promise<RestartReason[]> {
  const { evidence } = dat;
  const { table, findings, index, failedLogs, anchor, geometry } = evidence;
  const blocks = (Inode.fields.sectors.get(anchor.superRoot.dat, 0) * SECTOR_SIZE) / geometry.blockSize;
  pacer.begin('dat', (1 + SUMMARY_WORK) * blocks);
  await loadDat(dat, pacer);
  if (evidence.device.isSlow) await readSummariesInOrder(evidence, pacer);
  let disputed: number[] = [];
  for (const { first, end } of table.ranges()) {
    acceptRange(dat, first, end, disputed);
    pacer.done += (SUMMARY_WORK * (end - first)) / table.layout.entriesPerBlock;
    if (pacer.due) await pacer.pause();
  }
  const reasons = setAsideStaleLogs(dat, disputed);
  if (reasons.includes('summary-disowned')) {
    // The logs that a disowned summary was hiding may agree with some of the entries.
    const earlier = disputed;
    disputed = [];
    for (const pointer of earlier) {
      const accepted = table.isOutdated(pointer) ? 0 : acceptRun(dat, pointer, table.address(pointer), 1);
      if (accepted === 0) disputed.push(pointer);
    }
  }
  const inFailedLogs = [...failedLogs.keys()]
    .flatMap((start) => index.logAround(start) ?? [])
    .flatMap(summaryEntriesOf)
    .filter(({ ino, pointer, address }) => ino !== DAT_INO && evidence.addressOf(pointer) === address);
  for (const block of inFailedLogs) holdAgainstOriginal(dat, block);
  for (const pointer of disputed) decideEntry(dat, pointer);
  if (!isSaneMetadataInode(anchor.superRoot.dat)) findings.add(finding('dat-map/inode', { ino: DAT_INO }));
  return reasons;
}

/** Once all corrections are made, since the bitmaps follow from the entries. */
export function checkDatBitmaps({ table, anchor, findings }: Evidence): void {
  const wrong = correctBookkeeping(table.layout, table.bitmaps(), table.bookkeeping);
  if (wrong.size === 0 || anchor.isStale || findings.has('dat-block-lost')) return;
  const blocks = [...wrong.keys()].flatMap((key) => table.addresses.get(key) ?? []);
  findings.add(finding('dat-bitmap', { ino: DAT_INO, blocks }));
}
