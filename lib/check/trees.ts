// The tree passes, over the newest checkpoint and then each snapshot.
import type { Pacer } from '../base/pacer.js';
import { IFILE_INO } from '../format/inode.js';
import { noSuchCheckpoint } from '../volume/catalog.js';
import type { CheckpointCheck } from './passes/5-cpfile.js';
import { InodeCheck } from './passes/6-inodes.js';
import { checkDirectory } from './passes/7-directories.js';
import { type Evidence, PATCH_CNO } from './model/evidence.js';
import { IfileCheck, type InodeCheckFor } from './passes/trees/ifile-check.js';
import type { MapCheck } from './passes/blocks/map-check.js';
import { checkOwnFile, NAMES, newestCopy, STORED_DOUBTS } from './passes/trees/own-files.js';
import { Provenance } from './passes/trees/provenance.js';
import { DoubtLedger } from './model/doubt-ledger.js';
import { LfsError } from '../base/errors.js';
import { type Doubt, type DoubtState, type DoubtTable, worse } from '../format/own/doubts.js';
import { FollowedTree } from './passes/trees/followed-tree.js';
import { Patches } from './passes/trees/patches.js';
import { publish } from './passes/trees/paths.js';
import { TreeCheck } from './passes/8-links.js';
import type { Diagnosis, InodeMend, TreePatch, TreeView } from './model/diagnosis.js';
import type { TreeFault } from './model/facts.js';
import { messageOfMend } from './repair/mends.js';
import { type DoubtLimits, publishBlanket } from './passes/trees/blanket.js';
import { ATTRIBUTES_INO } from '../format/own/attributes.js';
import { CheckedAttributes } from './model/attributes.js';

export interface TreeSettings {
  /** Whether the volume keeps true counts of blocks. */
  countsBlocks: boolean;
  /** Checks only this checkpoint besides the newest, and reports on it alone. */
  salvage?: { cno?: number };
  /** Whether all logs are being verified. Only then are stored doubts reported. */
  isScrub: boolean;
  /** Gives each snapshot and each inode the full check, which finds the same more slowly. */
  isThorough?: boolean;
  doubtLimits: DoubtLimits;
}

const BLANKET_CAUSE = 'further logs cannot be verified, with too many files to follow through the snapshots';
const leftAs = (state: DoubtState): string => `an earlier repair left these as ${state}`;

/** The summaries of lost checkpoints still say which files they changed. */
function nameLostChanges({ findings, index, cno }: Evidence, tree: TreeCheck): void {
  const loss =
    findings.has('checkpoints-lost') && findings.list().find(({ code }) => code === 'checkpoints-lost');
  if (!loss) return;
  const isLost = (ino: number, written: number): boolean =>
    written > cno && written < PATCH_CNO && tree.inodes.has(ino);
  for (const ino of index.inodesWhere(isLost))
    tree.report(loss.code, ino, loss.message, { isOfContent: true });
}

export class TreePasses {
  private ifile: IfileCheck;
  private readonly patches: Patches;
  private readonly checkFor: InodeCheckFor = (checkpoint, report) =>
    new InodeCheck(this.evidence, this.maps, checkpoint, report, checkDirectory);
  /** These two follow from the newest tree. */
  private provenance!: Provenance;
  private ledger!: DoubtLedger;
  private blankets: Doubt[] = [];
  /** The files of the last tree whose extended attributes are lost. */
  private unlabelled: number[] = [];

  constructor(
    private readonly evidence: Evidence,
    private readonly maps: MapCheck,
    private readonly checkpoints: CheckpointCheck,
    private readonly settings: TreeSettings,
  ) {
    this.ifile = new IfileCheck(evidence, maps, this.checkFor, this.settings.isThorough);
    this.patches = new Patches(evidence.geometry.blockSize);
  }

  async run(pacer: Pacer): Promise<Pick<Diagnosis, 'newest' | 'snapshots' | 'chosen'>> {
    const { evidence, maps, checkpoints } = this;
    const { salvage } = this.settings;
    maps.remembersNodes = !salvage && checkpoints.snapshots().length > 0;
    const tree = await this.checkInFull(evidence.cno, pacer);
    this.readOwnFiles(tree);
    const followed = this.conclude(tree);
    const newest = this.patchOf(followed);
    if (!salvage) {
      // What the newest tree is to rewrite has lost its marks, which a snapshot must put back.
      this.ifile.forget(evidence.touched);
      // Some faults are the newest tree's alone.
      return {
        newest,
        snapshots: await this.checkSnapshots(tree.faults.length === 0 ? followed : undefined, pacer),
      };
    }
    if (salvage.cno === undefined || salvage.cno === evidence.cno)
      return { newest, snapshots: [], chosen: tree };
    this.ifile = new IfileCheck(evidence, maps, this.checkFor, this.settings.isThorough);
    const chosen = await this.checkInFull(salvage.cno, pacer);
    this.conclude(chosen);
    return { newest, snapshots: [], chosen };
  }

  /** Once lifetimes are settled, and `checkpoints` are those that survive. */
  doubts(checkpoints: readonly number[]): DoubtTable {
    const { table, geometry } = this.evidence;
    for (const { ino, pointer, cause } of this.provenance.suspects())
      if (ino >= geometry.firstIno)
        this.ledger.takeSpan(ino, cause.state, table.start(pointer), table.end(pointer));
    return this.ledger.table(checkpoints, this.blankets);
  }

  private readOwnFiles(newest: TreeCheck): void {
    const { evidence, maps, checkpoints } = this;
    const { salvage } = this.settings;
    const names = checkOwnFile(evidence, maps, newest, NAMES);
    checkpoints.honourNames(names instanceof Map ? names.keys() : []);
    // Going back must not undo what a repair has found since.
    const goesBack = evidence.findings.has('checkpoints-lost') || salvage?.cno !== undefined;
    const later = goesBack ? newestCopy(evidence, STORED_DOUBTS) : undefined;
    const stored = checkOwnFile(evidence, maps, newest, STORED_DOUBTS);
    if (stored instanceof LfsError) throw stored;
    this.ledger = new DoubtLedger(evidence, later ?? stored);
    const newlyFailed = [...evidence.trust.blamed.values()].filter((log) => !this.ledger.knowsOf(log));
    this.provenance = new Provenance(
      evidence,
      this.settings.isScrub,
      newlyFailed,
      this.settings.doubtLimits.followed,
    );
  }

  private async checkSnapshots(followed: FollowedTree | undefined, pacer: Pacer): Promise<TreePatch[]> {
    const snapshots = this.checkpoints.snapshots().filter(({ cno }) => cno !== this.evidence.cno);
    const patches: TreePatch[] = [];
    pacer.begin('snapshots', snapshots.length);
    for (const snapshot of snapshots) {
      if (followed && !this.settings.isThorough && (await followed.moveTo(snapshot, pacer))) {
        this.concludeFollowed(followed);
      } else {
        followed = this.conclude(await this.checkInFull(snapshot.cno, pacer));
      }
      if (followed.needsRepair) patches.push(this.patchOf(followed));
      pacer.done++;
      if (pacer.due) await pacer.pause();
    }
    return patches;
  }

  private async checkInFull(cno: number, pacer: Pacer): Promise<TreeCheck> {
    const record = this.checkpoints.records.get(cno) ?? this.checkpoints.revive(cno);
    if (!record) throw noSuchCheckpoint(cno);
    await this.ifile.moveTo(record, pacer);
    const tree = new TreeCheck(this.evidence, this.ifile, record, this.checkFor);
    tree.connect();
    return tree;
  }

  private conclude(tree: TreeCheck): FollowedTree {
    const { evidence, patches } = this;
    const { salvage } = this.settings;
    const { cno } = tree.checkpoint;
    this.checkTotals(tree);
    this.nameDoubtful(tree, () => tree.faults);
    this.nameUnlabelled(tree, tree.faults);
    if (tree.isNewest) nameLostChanges(evidence, tree);
    const above = new Set<number>();
    if (!salvage || cno === (salvage.cno ?? evidence.cno)) {
      const paths = tree.pathsOf(new Set(tree.faults.map(({ ino }) => ino)), above);
      publish(evidence.findings, tree.faults, paths, tree.isNewest ? undefined : cno);
      if (tree.isNewest || salvage) this.nameBlanketed(tree);
    }
    const mends = new Map<number, InodeMend>();
    for (const facts of tree.needsRepair && !salvage ? tree.inodes.notable() : []) {
      const mend = patches.mendFor(facts, tree.correctionOf(facts), (own) => tree.inodeOf(own));
      if (mend) mends.set(facts.ino, mend);
    }
    return new FollowedTree(tree, mends, above, patches, this.checkFor);
  }

  private concludeFollowed(tree: FollowedTree): void {
    const { changed, faults } = tree;
    for (const ino of this.ledger.turningAt(tree.checkpoint.cno)) {
      if (!changed.has(ino)) faults.drop(ino, ({ isOfContent }) => isOfContent);
      changed.add(ino);
    }
    this.checkTotals(tree);
    this.nameDoubtful(tree, () => [...changed].flatMap((ino) => faults.of(ino)), changed);
    if (changed.has(ATTRIBUTES_INO) || this.unlabelled.length > 0) {
      for (const ino of this.unlabelled) faults.drop(ino, ({ code }) => code === 'attributes-lost');
      this.nameUnlabelled(tree, faults.of(ATTRIBUTES_INO));
    }
    tree.publish(this.evidence.findings);
  }

  private patchOf(tree: FollowedTree): TreePatch {
    const { checkpoint, needsRepair, bookkeeping, cleared, mends } = tree;
    const { count, blocks } = tree.ifile.file;
    const ifile = count === undefined ? blocks : undefined;
    return this.patches.keep({
      checkpoint,
      needsRepair,
      totals: tree.totals(),
      ifile,
      bookkeeping,
      cleared,
      mends: [...mends.values()],
    });
  }

  private checkTotals(tree: TreeCheck | FollowedTree): void {
    const { checkpoint } = tree;
    const { inodes, blocks } = tree.totals();
    if (
      tree.needsRepair ||
      (inodes === checkpoint.inodes && (blocks === checkpoint.blocks || !this.settings.countsBlocks))
    )
      return;
    const says = `${checkpoint.inodes} and ${checkpoint.blocks}`;
    tree.report(
      'cpfile-counts',
      IFILE_INO,
      `checkpoint ${checkpoint.cno} has ${inodes} inodes and ${blocks} blocks, but says ${says}`,
    );
  }

  /** Extended attributes are content, which only a scrub reads unless their own file is damaged. */
  private nameUnlabelled(tree: TreeView, faults: readonly TreeFault[]): void {
    const isDue = this.settings.isScrub || faults.some(({ ino }) => ino === ATTRIBUTES_INO);
    this.unlabelled = isDue ? new CheckedAttributes(this.evidence, tree).lost(this.ifile.layout) : [];
    for (const ino of this.unlabelled)
      tree.report('attributes-lost', ino, 'the extended attributes that these may have had are lost', {
        isOfContent: true,
      });
  }

  private nameBlanketed(tree: TreeCheck): void {
    const { findings, cno } = this.evidence;
    const { doubtLimits, isScrub, salvage } = this.settings;
    const snapshots = salvage ? [] : this.checkpoints.snapshots();
    for (const blanket of this.provenance.blankets(tree)) {
      const message = publishBlanket(findings, tree, blanket, BLANKET_CAUSE, doubtLimits);
      const doubts = blanket.doubts(cno);
      this.blankets = this.blankets.concat(doubts);
      for (const snapshot of snapshots)
        if (
          snapshot.cno !== cno &&
          doubts.some(({ from, until }) => from <= snapshot.cno && snapshot.cno < until)
        )
          findings.addForTree(blanket.code, message, [], snapshot.cno);
    }
    for (const [state, current] of isScrub ? this.ledger.blanketedIn(tree) : [])
      publishBlanket(findings, tree, { code: 'doubtful-data', state, current }, leftAs(state), doubtLimits);
  }

  /** With `only`, the other inodes are as in the tree before. */
  private nameDoubtful(tree: TreeView, faults: () => readonly TreeFault[], only?: ReadonlySet<number>): void {
    const { ledger } = this;
    const stored = ledger.storedFor(tree, faults(), only);
    for (const [ino, { code, message, state }] of this.provenance.blame(tree, only)) {
      const isKnown = stored.has(ino) && worse(state, stored.get(ino)) === stored.get(ino);
      if (!isKnown) tree.report(code, ino, message, { state, isOfContent: true });
    }
    ledger.take(tree, faults(), stored, only);
    for (const [ino, restoration] of this.provenance.mended(tree, only))
      tree.report('block-damaged', ino, messageOfMend(restoration), { isOfContent: true });
    for (const [ino, state] of this.settings.isScrub ? stored : [])
      tree.report('doubtful-data', ino, leftAs(state), {
        state,
        isOfContent: true,
      });
  }
}
