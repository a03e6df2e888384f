// Pass 2: choosing the super root from which everything else is read, which is called the anchor. On a sound volume it
// is the one that the superblock names. Otherwise it is the newest that the logs show to have been committed.
import { orUndefined } from '../../base/errors.js';
import { emptyMetadataInode } from '../../format/inode.js';
import { LOG_BEGIN, LOG_DATA_SYNC, SummaryHeader } from '../../format/summary.js';
import { STATE_CLEAN, type Superblock } from '../../format/superblock.js';
import type { Integrity } from '../../integrity/integrity.js';
import { checkpointGap, nextLog, successorsOf } from '../../log/follow.js';
import { hasSuperRoot, type Log } from '../../log/log-reader.js';
import type { OutsideSeals } from '../../outside-seals/source.js';
import { Findings } from '../findings.js';
import { compareLogs, fillsSegment, isPlacedAfter, type SummaryIndex } from '../model/summary-index.js';
import { type Anchor, isPast, type LogPosition } from '../model/anchor.js';
import { LenientDevice } from '../../device/lenient-device.js';
import {
  headPastBreak,
  newestSoundHead,
  seekSuperRoot,
  soundHead,
  superRootLogs,
  unpublishedRepairs,
} from './super-root/super-roots.js';
import { finding } from '../problems/finding.js';

/** Whether `next` shows every sign of having been written straight after `log`. */
function continues({ geometry }: SummaryIndex, log: Log, next: Log): boolean {
  return (
    isPlacedAfter(geometry, log, next) &&
    checkpointGap(log, next) === 0 &&
    next.header.created >= log.header.created &&
    (!hasSuperRoot(log) || isWholeCheckpoint(next))
  );
}

/**
 * Follows the chain of logs from `start` to its last sound super root. The kernel looks no further than a clean
 * superblock says, so past such a one each log must prove that the superblock is out of date.
 */
function followChain(index: SummaryIndex, start: Anchor, { isClean }: { isClean: boolean }): Anchor {
  let [anchor, log] = [start, start.finalLog!];
  for (let next = nextLog(index.reader, log); next; next = nextLog(index.reader, log)) {
    if (isClean && !continues(index, log, next)) break;
    anchor = soundHead(index, next) ?? anchor;
    log = next;
  }
  return isClean ? anchor : (headPastBreak(index, anchor.finalLog!) ?? anchor);
}

/** If the final log has lost its super root, an older one still has most of the DAT, and the summaries have the rest. */
function withoutSuperRoot(index: SummaryIndex, finalLog: Log | undefined, claimed: number[]): Anchor {
  const empty = emptyMetadataInode(0n);
  const blank = { lastUserWrite: 0, dat: empty, cpfile: empty, sufile: empty };
  const superRoot = newestSoundHead(index, finalLog)?.superRoot ?? blank;
  return { superRoot, claimed, finalLog, isStale: true };
}

/** The last log, at `position`, is damaged. But it was committed, so as much of it as possible is kept. */
function damagedHead(index: SummaryIndex, position: LogPosition, findings: Findings): Anchor {
  const { reader, geometry } = index;
  const { lastLog: start, lastSequence: sequence, lastCno: cno } = position;
  const place = { block: start, cno };
  const log = index.logAround(start);
  if (log?.start === start && hasSuperRoot(log) && log.header.sequence === sequence) {
    const superRoot = orUndefined(() => reader.superRoot(log));
    findings.add(finding(superRoot ? 'last-log-damaged/checksum' : 'last-log-damaged/super-root', place));
    const claimed = [cno, log.header.cno];
    return superRoot
      ? { superRoot, claimed, finalLog: log, isStale: false, suspect: log }
      : withoutSuperRoot(index, log, claimed);
  }
  const found = seekSuperRoot(index, position);
  findings.add(finding(found ? 'last-log-damaged/summary' : 'last-log-damaged/gone', place));
  const blocks = (found?.end ?? geometry.segmentEnd(geometry.segmentOf(start))) - start;
  const header = { ...SummaryHeader.decode(Buffer.alloc(SummaryHeader.size)), sequence, cno, blocks };
  const finalLog = { start, header };
  return found
    ? { superRoot: found.superRoot, claimed: [cno], finalLog, isStale: false }
    : withoutSuperRoot(index, finalLog, [cno]);
}

function positionOf({ start, header }: Log): LogPosition {
  return { lastLog: start, lastSequence: header.sequence, lastCno: header.cno };
}

/** The logs of checkpoints later than that of `known`, in the order in which they were written. */
function logsAfter(index: SummaryIndex, known: Log, unpublished: ReadonlySet<Log>): Log[] {
  const isLater = (log: Log): boolean =>
    compareLogs(log, known) > 0 &&
    !(log.header.flags & LOG_DATA_SYNC) &&
    !unpublished.has(log) &&
    log.header.cno > known.header.cno &&
    (log.header.created >= known.header.created || isPlacedAfter(index.geometry, known, log));
  return index.allLogs().filter(isLater).sort(compareLogs);
}

/**
 * `known` has the last sound super root, and `later` are the logs after it. This gives the damaged end of the log, if
 * those logs, a super root without a summary or an unreadable block show that writing went on.
 */
function damagedEnd(index: SummaryIndex, known: Log, later: Log[], findings: Findings): Anchor | undefined {
  const { geometry, reader } = index;
  const last = later.at(-1) ?? known;
  const positionAfter = (log: Log): LogPosition => {
    const { block, sequence } = successorsOf(log, geometry)[0]!;
    const lastCno = Math.max(last.header.cno, log.header.cno + Number(hasSuperRoot(log)));
    return { lastLog: block, lastSequence: sequence, lastCno };
  };
  const isGap = ({ lastLog, lastSequence }: LogPosition): boolean =>
    geometry.holds(lastLog) && index.logAround(lastLog)?.header.sequence !== lastSequence;
  // Each log is tried, because the last may be a misdirected copy of the very summary that is destroyed.
  const gap = [known, ...later].map(positionAfter).findLast((at) => isGap(at) && seekSuperRoot(index, at));
  if (gap) return damagedHead(index, gap, findings);
  if (later.length > 0 && hasSuperRoot(last)) return damagedHead(index, positionOf(last), findings);
  const next = positionAfter(last);
  const [device, offset] = [reader.device, next.lastLog * geometry.blockSize];
  const isUnreadable = device instanceof LenientDevice && offset < device.size && device.lacks(offset, 1);
  if (later.length === 0 && !isUnreadable) return undefined;
  return { ...damagedHead(index, next, findings), isOpenEnded: true };
}

/**
 * Linux keeps one superblock behind the other. If the newer is gone, or both are, only the logs can show that `start`
 * was not the last checkpoint. The result is undefined if they show nothing after it. `isDeclaredLast` says that a
 * superblock names `start` as the end of the log.
 */
export function findLaterAnchor(
  index: SummaryIndex,
  start: Anchor,
  findings: Findings,
  { isDeclaredLast = false } = {},
): Anchor | undefined {
  const unpublished = unpublishedRepairs(index);
  const roots = new Set(superRootLogs(index));
  const candidates = logsAfter(index, start.finalLog!, unpublished);
  const sound = candidates.findLast((log) => roots.has(log) && soundHead(index, log));
  const anchor = sound ? soundHead(index, sound)! : start;
  const known = anchor.finalLog!;
  const later = logsAfter(index, known, unpublished).filter((log) => roots.has(log) || !hasSuperRoot(log));
  const damaged = damagedEnd(index, known, later, findings);
  if (damaged) return damaged;
  // Writing seldom stops just where a segment does. It is likelier that the next segment was lost.
  if (fillsSegment(index.geometry, known) && (sound || !isDeclaredLast))
    return { ...anchor, head: undefined, isOpenEnded: true };
  if (sound) findings.add(finding('superblock-position', { cno: sound.header.cno }));
  return sound && anchor;
}

/** A log that is later than all those that the superblocks name was never committed. */
export function mayBeCommitted(superblocks: readonly Superblock[], start: number, sequence: number): boolean {
  return superblocks.length === 0 || superblocks.some((copy) => !isPast(copy, start, sequence));
}

/** Restores the logs that the superblocks name, if they are damaged. */
export function mendLastLogs({ reader, geometry, restorer }: Integrity, copies: readonly Superblock[]): void {
  for (const [start, sequence] of new Map(copies.map((copy) => [copy.lastLog, copy.lastSequence]))) {
    const log = reader.logAt(start);
    if (geometry.holds(start) && !(log && reader.isIntact(log))) restorer.restore(start, sequence);
  }
}

/**
 * Restores the damaged logs that outside seals have at the end of the log, where neither the kernel's recovery nor the search
 * for a super root would mend them. It goes back as far as a sound super root, and after a crash, as far as the superblock.
 */
export function mendSealedEnd(
  { reader, restorer }: Integrity,
  outside: OutsideSeals,
  [best, second]: readonly Superblock[],
): void {
  const isSound = (start: number): boolean => {
    const log = reader.logAt(start);
    return log !== undefined && reader.isIntact(log);
  };
  const isClean = best !== undefined && (best.state & STATE_CLEAN) !== 0;
  const isNamedLogSound = best !== undefined && isSound(best.lastLog);
  if (isClean && second && isNamedLogSound) return;
  const oldest = best && !isClean ? best.lastSequence : Infinity;
  for (const { segment, sequence } of outside.directory.all().reverse()) {
    if (isNamedLogSound && sequence < best.lastSequence) return;
    let hasRoot = false;
    for (const { start } of outside.logsIn(segment)) {
      const isWhole = isSound(start) || restorer.restore(start)?.wrong.size === 0;
      const log = isWhole ? reader.logAt(start) : undefined;
      hasRoot ||= log?.header.sequence === sequence && hasSuperRoot(log);
    }
    if (sequence < oldest && hasRoot) return;
  }
}

/**
 * The superblock `best` names a log that is not sound, and `found` is the newest that is. The superblock is believed
 * only if it claims something newer, in a place where that could be, and the logs show nothing newer still.
 */
function isAheadOfLogs(index: SummaryIndex, best: Superblock, found: Anchor | undefined): boolean {
  const isAhead =
    best.lastCno > (found?.claimed[0] ?? 0) &&
    index.geometry.holds(best.lastLog) &&
    best.lastSequence >= (found?.finalLog?.header.sequence ?? 0);
  if (!isAhead) return false;
  const later =
    found && index.superblocks.length < 2 ? findLaterAnchor(index, found, new Findings()) : undefined;
  return (later?.claimed[0] ?? 0) <= best.lastCno && Number.isSafeInteger(best.lastSequence + 2);
}

/** No superblock names the end of the log. `found` is the newest sound super root, if there is any. */
function anchorFromLogs(index: SummaryIndex, found: Anchor | undefined, findings: Findings): Anchor {
  const [best] = index.superblocks;
  const cno = found?.claimed[0] ?? 0;
  if (best && found) findings.add(finding('superblock-position', { cno }));
  if (found?.head) return found;
  // With no superblock and no sound super root, a damaged one is still worth trying.
  const [last] = best || found ? [] : superRootLogs(index);
  if (last) return damagedHead(index, positionOf(last), findings);
  const kind = found ? 'last-log-damaged/found-next' : 'last-log-damaged/none';
  findings.add(finding(kind, { block: found?.finalLog?.start, cno }));
  return found ?? withoutSuperRoot(index, undefined, best ? [best.lastCno] : []);
}

export function findAnchor(index: SummaryIndex, findings: Findings): Anchor {
  const [best, second] = index.superblocks;
  const log = best && index.reader.logAt(best.lastLog);
  const named = log && log.header.sequence === best.lastSequence ? soundHead(index, log) : undefined;
  const isClean = best !== undefined && (best.state & STATE_CLEAN) !== 0;
  const found = named ? followChain(index, named, { isClean }) : newestSoundHead(index);
  if (best && !named && isAheadOfLogs(index, best, found)) return damagedHead(index, best, findings);

  const isDeclaredLast = found === named && isClean;
  const later = found && !second ? findLaterAnchor(index, found, findings, { isDeclaredLast }) : undefined;
  if (later) return later;
  if (!named || found !== named) return anchorFromLogs(index, found, findings);
  const cno = named.claimed[0]!;
  if (!named.head) findings.add(finding('last-log-damaged/next', { block: best!.lastLog, cno }));
  return { ...named, claimed: [best!.lastCno, cno] };
}

/** Whether a log with a super root also begins its checkpoint, so that giving up the log loses no other. */
export function isWholeCheckpoint(log: Log): boolean {
  return (log.header.flags & LOG_BEGIN) !== 0;
}
