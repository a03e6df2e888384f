// What the files of each tree hold, once its structure has been checked: which are in doubt, which were mended, and
// which have lost their extended attributes. This reports them, and keeps the doubts that a repair is to store.
import { LfsError } from '../../../base/errors.js';
import { ROOT_INO } from '../../../format/inode.js';
import { ATTRIBUTES_INO } from '../../../format/own/attributes.js';
import { type Doubt, DOUBTS_INO, type DoubtTable, joinTables, worse } from '../../../format/own/doubts.js';
import type { Checkpoint } from '../../../format/records.js';
import type { Log } from '../../../log/log-reader.js';
import { CheckedAttributes } from '../../model/attributes.js';
import type { TreeView } from '../../model/diagnosis.js';
import type { Evidence } from '../../model/evidence.js';
import type { BlockSource } from '../../model/file-map.js';
import { InodeSet } from '../../model/inode-set.js';
import type { TreeFault } from '../../model/inodes/inode-info.js';
import { MAX_ENTRY, PATCH_CNO } from '../../model/limits.js';
import { finding, type Finding } from '../../problems/finding.js';
import { findingOfMend } from '../../repair/mends.js';
import type { FollowedTree } from '../trees/followed-tree.js';
import type { LinkedTree } from '../trees/linked-tree.js';
import { mayBeOutdated } from '../trees/reconnection.js';
import { covers, DoubtLedger, type DoubtReason, type TreePart } from './doubt-ledger.js';
import { type DoubtLimits, DoubtRange, nameMany, publishRange } from './doubt-ranges.js';
import { dropHealedLogs } from './healed-logs.js';
import { checkOwnFile, newestCopy, STORED_DOUBTS } from './own-files.js';
import { Provenance } from './provenance.js';
import { RewrittenBlocks } from './rewritten-blocks.js';

export interface ContentSettings {
  /** Checks only this checkpoint besides the newest, and reports on it alone. */
  salvage?: { cno?: number };
  /** Whether all logs are being verified. */
  isScrub: boolean;
  /** Whether the files that are in doubt already are reported. */
  listsDoubts: boolean;
  doubtLimits: DoubtLimits;
}

/** The summaries of lost checkpoints still say which files they changed. */
function reportLostChanges({ findings, index, cno }: Evidence, tree: LinkedTree): void {
  const [loss] = findings.withCode('checkpoints-lost');
  if (!loss) return;
  const isLost = (ino: number, written: number): boolean =>
    written > cno && written < PATCH_CNO && tree.inodes.has(ino);
  for (const ino of index.inodesWhere(isLost)) tree.report(loss, { ino, isOfContent: true });
}

export class ContentCheck {
  readonly rewritten: RewrittenBlocks;
  private readonly provenance: Provenance;
  private readonly ledger: DoubtLedger;
  /**
   * The block of the newest ifile that has the inode of the stored doubts. A repair that stores any writes it
   * again.
   */
  private readonly doubtsBlock?: BlockSource;
  /** Whether there was a list of doubts, of which the latest version is lost. */
  private readonly hasLostDoubts: boolean;
  private ranges: Doubt[] = [];
  /** The files of the last tree whose extended attributes are lost. */
  private lostAttributes: number[] = [];

  /** Reads the stored doubts, which are a file of the `newest` tree. */
  constructor(
    private readonly evidence: Evidence,
    newest: LinkedTree,
    private readonly settings: ContentSettings,
  ) {
    const { salvage, isScrub, doubtLimits } = settings;
    const { layout } = newest.ifile;
    this.doubtsBlock = newest.ifile.blockOf(DOUBTS_INO);
    // An older checkpoint has an older list, which lacks the doubts that later repairs have found about it.
    const goesBack = evidence.findings.has('checkpoints-lost') || salvage?.cno !== undefined;
    const later = goesBack ? newestCopy(evidence, STORED_DOUBTS) : undefined;
    const stored = checkOwnFile(newest, STORED_DOUBTS);
    if (stored instanceof LfsError) throw stored;
    this.hasLostDoubts = newest.faults.some(({ code, isCertain }) => code === 'doubts-lost' && isCertain);
    const all = joinTables(stored, later);
    this.ledger = new DoubtLedger(evidence, isScrub ? dropHealedLogs(evidence, layout, all) : all);
    this.provenance = new Provenance(evidence, layout, this.newlyFailed(), { isScrub, ...doubtLimits });
    this.rewritten = new RewrittenBlocks(evidence, this.provenance, this.ledger, layout);
  }

  checkInFull(tree: LinkedTree, { isReported }: { isReported: boolean }): void {
    this.reportDoubtful({ tree, faults: () => tree.faults });
    this.reportLostAttributes(tree, tree.faults);
    if (isReported) this.reportUnknownAttributes(tree);
    if (tree.isNewest) reportLostChanges(this.evidence, tree);
  }

  /** Checks only what differs, in a tree that has just been followed from the one before. */
  checkChanges(tree: FollowedTree): void {
    const { changed, faults } = tree;
    for (const ino of this.ledger.moveBackTo(tree.checkpoint.cno)) {
      if (!changed.has(ino)) faults.drop(ino, ({ isOfContent }) => isOfContent);
      changed.add(ino);
    }
    this.reportDoubtful({ tree, only: changed, faults: () => [...changed].flatMap((ino) => faults.of(ino)) });
    if (changed.has(ATTRIBUTES_INO) || this.lostAttributes.length > 0) {
      for (const ino of this.lostAttributes) faults.drop(ino, ({ code }) => code === 'attributes-lost');
      this.reportLostAttributes(tree, faults.of(ATTRIBUTES_INO));
    }
  }

  /**
   * Reports the files that are in ranges of doubts, new or stored. It is called once, for the newest or the
   * salvaged tree.
   */
  reportRanges(tree: LinkedTree, snapshots: readonly Checkpoint[]): void {
    const { findings, cno } = this.evidence;
    const { doubtLimits, listsDoubts } = this.settings;
    const causes = new Map<DoubtRange, Finding>();
    for (const range of this.provenance.ranges(tree))
      causes.set(range, { ...finding('log-checksum/many', { blocks: range.logs() }), code: range.code });
    if (this.hasLostDoubts) causes.set(this.rangeOverAll(tree), finding('doubts-lost/every-file', {}));
    for (const [range, cause] of causes) {
      const found = publishRange(findings, tree, range, cause, doubtLimits);
      const doubts = range.doubts(cno);
      this.ranges = this.ranges.concat(doubts);
      const isInDoubt = (at: number): boolean => doubts.some(({ from, until }) => from <= at && at < until);
      for (const checkpoint of snapshots)
        if (checkpoint.cno !== cno && isInDoubt(checkpoint.cno)) findings.noteTree(found, { checkpoint });
    }
    for (const [state, current] of listsDoubts ? this.ledger.filesInRanges(tree) : [])
      publishRange(findings, tree, { state, current }, finding('doubtful-data', { state }), doubtLimits);
  }

  /** Reports that stored ranges of doubts cover a snapshot. The files are too many to name in every snapshot. */
  reportStoredRanges(tree: TreeView): void {
    const { checkpoint } = tree;
    for (const state of this.settings.listsDoubts ? this.ledger.statesOfRanges(tree) : [])
      this.evidence.findings.noteTree(finding('doubtful-data/more', { state }), { checkpoint });
  }

  /**
   * Gives the doubts that a repair is to store. The lifetimes must be final, and `checkpoints` are those that
   * survive.
   */
  finishDoubts(checkpoints: readonly number[]): DoubtTable {
    const { provenance, ledger, ranges } = this;
    provenance.collectSuspects();
    for (const [ino, { pointer, cause }] of provenance.suspectsByFile())
      ledger.addForBlock(ino, pointer, cause);
    if (ledger.hasNews || ranges.length > 0)
      this.rewritten.checkInodeBlock(this.doubtsBlock, { isNewest: true });
    return ledger.finish(checkpoints, ranges);
  }

  /**
   * The logs that are on record as failed, and in which this check has put blocks back into use. The record would
   * hide the damage to those blocks.
   */
  recordedLogsBackInUse(): Log[] {
    const { notes, index } = this.evidence;
    const revived = this.ledger.stored.logs.filter(({ start }) => notes.revivedLogs.has(start));
    return revived.flatMap(({ start }) => index.logAround(start)!);
  }

  get hasLateMends(): boolean {
    return this.provenance.hasLateMends;
  }

  /** The failed logs that no repair has recorded as they are now. */
  newlyFailed(): Log[] {
    return [...this.evidence.failedLogs.values()].filter((log) => !this.ledger.knowsOf(log));
  }

  /**
   * Reports the files whose extended attributes are lost. Those are read only in a scrub, or if their own file is
   * damaged.
   */
  private reportLostAttributes(tree: LinkedTree | FollowedTree, faults: readonly TreeFault[]): void {
    const isDue = this.settings.isScrub || faults.some(({ ino }) => ino === ATTRIBUTES_INO);
    this.lostAttributes = isDue ? new CheckedAttributes(this.evidence, tree).lost(tree.ifile.layout) : [];
    for (const ino of this.lostAttributes)
      tree.report(finding('attributes-lost', { ino }), { isOfContent: true });
  }

  /** The root and the users' files. */
  private everyFile(tree: LinkedTree): InodeSet {
    const inos = new InodeSet();
    for (let ino = this.evidence.geometry.firstIno, end = tree.inodes.end(); ino < end; ino++)
      if (tree.inodes.has(ino)) inos.add(ino);
    inos.add(ROOT_INO);
    return inos;
  }

  /**
   * Reports that the file of attributes may have been lost without trace. Most volumes never had one, so this is
   * said once, and not stored for every later reader to repeat.
   */
  private reportUnknownAttributes(tree: LinkedTree): void {
    const { evidence } = this;
    if (this.lostAttributes.length > 0 || !mayBeOutdated(tree, ATTRIBUTES_INO)) return;
    const cause = finding('attributes-lost/unknown', {});
    const { found, paths } = nameMany(tree, this.everyFile(tree), cause, this.settings.doubtLimits);
    tree.report(found, { ino: ATTRIBUTES_INO });
    evidence.findings.addForTree(found, paths, tree);
    evidence.findings.setFix(found, {
      method: 'give-up',
      fix: 'Go on without them. Only lfs stores any, so a volume that only Linux has written never had some.',
    });
  }

  /** Puts every file of every checkpoint in doubt. With the list of doubts lost, any of them may have been on it. */
  private rangeOverAll(tree: LinkedTree): DoubtRange {
    const { index, geometry, cno } = this.evidence;
    const range = new DoubtRange('doubts-lost', 'unverified');
    const earlier = index.inodesWhere((ino) => ino >= geometry.firstIno && ino < MAX_ENTRY);
    for (const inos of [this.everyFile(tree), earlier])
      for (const ino of inos) range.add(ino, { from: 1, until: cno + 1, isCurrent: tree.inodes.has(ino) });
    return range;
  }

  /** Reports the files that are in doubt, mended or misplaced. */
  private reportDoubtful(part: TreePart): void {
    const { tree, only } = part;
    const stored = this.ledger.storedFor(part);
    for (const [ino, reason] of this.provenance.traceDoubts(tree, only)) {
      // A stored doubt is not reported twice. A failed log that is not on record is reported even so.
      // A repair that has moved a wrong block has left a doubt for the log that the block came from.
      const isCoveredBy = (held: DoubtReason): boolean =>
        covers(held, reason.isLaundered ? { ...reason, cause: held.cause } : reason);
      if (reason.cause === undefined && stored.get(ino)?.some(isCoveredBy)) continue;
      tree.report(reason, { ino, isOfContent: true });
    }
    this.ledger.addForTree(part, stored);
    this.provenance.collectMends();
    for (const [ino, restoration] of this.provenance.mended(tree, only))
      tree.report(findingOfMend(restoration), { ino, isOfContent: true });
    for (const ino of this.provenance.misplaced(tree, only))
      tree.report(finding('dat-address/file', { ino }), { isOfContent: true });
    for (const [ino, reasons] of this.settings.listsDoubts ? stored : []) {
      const state = reasons.map((reason) => reason.state).reduce(worse);
      tree.report(finding('doubtful-data', { ino, state }), { state, isOfContent: true });
    }
  }
}
