// The tree passes, over the newest checkpoint and then each snapshot.
import type { Pacer } from '../base/pacer.js';
import { IFILE_INO } from '../format/inode.js';
import type { Checkpoint } from '../format/records.js';
import { noSuchCheckpoint } from '../volume/catalog.js';
import type { CheckpointCheck } from './passes/5-cpfile.js';
import { InodeCheck } from './passes/6-inodes.js';
import { checkDirectory } from './passes/7-directories.js';
import { type Evidence, PATCH_CNO } from './model/evidence.js';
import type { InodeBlocks } from './passes/trees/ifile-check.js';
import type { MapCheck } from './passes/blocks/map-check.js';
import { checkOwnFile, NAMES, newestCopy, STORED_DOUBTS } from './passes/trees/own-files.js';
import { Provenance } from './passes/trees/provenance.js';
import { DoubtLedger } from './model/doubt-ledger.js';
import { LfsError } from '../base/errors.js';
import { type DoubtTable, worse } from '../format/doubts.js';
import { SoundTree } from './passes/trees/sound-tree.js';
import { TreeCheck } from './passes/8-links.js';
import type { Report } from './model/facts.js';
import type { Totals } from './model/diagnosis.js';

export interface TreeSettings {
  /** Whether the volume keeps true counts of blocks. */
  countsBlocks: boolean;
  /** Checks only this checkpoint besides the newest, and reports on it alone. */
  salvage?: { cno?: number };
  /** Whether all logs are being verified. Only then are stored doubts reported. */
  isScrub: boolean;
}

/** The summaries of lost checkpoints still say which files they changed. */
function nameLostChanges({ findings, index, cno }: Evidence, tree: TreeCheck): void {
  const loss =
    findings.has('checkpoints-lost') && findings.list().find(({ code }) => code === 'checkpoints-lost');
  if (!loss) return;
  for (const ino of index.inodeNumbers())
    if (tree.inodes.has(ino) && index.blocksOf(ino).some((block) => block.cno > cno && block.cno < PATCH_CNO))
      tree.report(loss.code, ino, loss.message, { isOfContent: true });
}

export class TreePasses {
  private memo: InodeBlocks = new Map();
  private sound?: SoundTree;
  /** These two follow from the newest tree. */
  private provenance!: Provenance;
  private ledger!: DoubtLedger;

  constructor(
    private readonly evidence: Evidence,
    private readonly maps: MapCheck,
    private readonly checkpoints: CheckpointCheck,
    private readonly settings: TreeSettings,
  ) {}

  /** `others` are the snapshots that need repair, or the checkpoint that is to be salvaged. */
  async run(pacer: Pacer): Promise<{ newest: TreeCheck; others: TreeCheck[] }> {
    const { evidence, maps, checkpoints } = this;
    const { salvage } = this.settings;
    maps.remembersNodes = checkpoints.snapshots().length > 0;
    const newest = await this.examine(evidence.cno, pacer);
    newest.connect();
    const names = checkOwnFile(evidence, maps, newest, NAMES);
    checkpoints.honourNames(names instanceof Map ? names.keys() : []);
    // Going back must not undo what a repair has found since.
    const goesBack = evidence.findings.has('checkpoints-lost') || salvage?.cno !== undefined;
    const later = goesBack ? newestCopy(evidence, STORED_DOUBTS) : undefined;
    const stored = checkOwnFile(evidence, maps, newest, STORED_DOUBTS);
    if (stored instanceof LfsError) throw stored;
    this.ledger = new DoubtLedger(evidence, later ?? stored);
    const newlyFailed = [...evidence.trust.blamed.values()].filter((log) => !this.ledger.knowsOf(log));
    this.provenance = new Provenance(evidence, this.settings.isScrub, newlyFailed);
    this.conclude(newest);

    const others: TreeCheck[] = [];
    const numbers = salvage ? [salvage.cno ?? evidence.cno] : checkpoints.snapshots().map(({ cno }) => cno);
    let previous: TreeCheck | undefined = newest;
    for (const cno of numbers.filter((number) => number !== evidence.cno)) {
      if (previous) this.sound = this.mayBuildOn(previous) ? new SoundTree(previous.ifile) : undefined;
      const tree = await this.examine(cno, pacer);
      const totals: Totals | undefined = tree.isFaultless ? this.sound?.advanceTo(tree.ifile) : undefined;
      previous = totals && this.agree(totals, tree.checkpoint) ? undefined : tree;
      if (!previous) continue;
      tree.connect();
      this.conclude(tree);
      if (salvage || tree.needsRepair) others.push(tree);
    }
    return { newest, others };
  }

  /** Once lifetimes are settled, and `checkpoints` are those that survive. */
  doubts(checkpoints: readonly number[]): DoubtTable {
    const { table, geometry } = this.evidence;
    for (const { ino, pointer, cause } of this.provenance.suspects())
      if (ino >= geometry.firstIno)
        this.ledger.takeSpan(ino, cause.state, table.start(pointer), table.end(pointer));
    return this.ledger.table(checkpoints);
  }

  private async examine(cno: number, pacer: Pacer): Promise<TreeCheck> {
    const record = this.checkpoints.records.get(cno) ?? this.checkpoints.revive(cno);
    if (!record) throw noSuchCheckpoint(cno);
    const { evidence, maps } = this;
    const inodeCheck = (report: Report): InodeCheck =>
      new InodeCheck(evidence, maps, record, report, checkDirectory);
    const tree = new TreeCheck(evidence, maps, record, inodeCheck);
    await tree.examine(this.memo, pacer);
    this.memo = tree.ifile.byBlock;
    return tree;
  }

  private conclude(tree: TreeCheck): void {
    const { evidence } = this;
    const { salvage } = this.settings;
    const { checkpoint } = tree;
    const totals = tree.totals();
    if (!tree.needsRepair && !this.agree(totals, checkpoint)) {
      const found = `${totals.inodes} inodes and ${totals.blocks} blocks`;
      const says = `${checkpoint.inodes} and ${checkpoint.blocks}`;
      tree.report('cpfile-counts', IFILE_INO, `checkpoint ${checkpoint.cno} has ${found}, but says ${says}`);
    }
    this.nameDoubtful(tree);
    if (tree.isNewest) nameLostChanges(evidence, tree);
    if (!salvage || checkpoint.cno === (salvage.cno ?? evidence.cno)) tree.publish();
    // A tree that shares these facts would overwrite their names, which a repair still needs.
    if (tree.needsRepair || salvage) this.memo = new Map();
  }

  private nameDoubtful(tree: TreeCheck): void {
    const { ledger } = this;
    const stored = ledger.storedFor(tree);
    for (const [ino, { code, message, state }] of this.provenance.blame(tree)) {
      const isKnown = stored.has(ino) && worse(state, stored.get(ino)) === stored.get(ino);
      if (!isKnown) tree.report(code, ino, message, { state, isOfContent: true });
    }
    ledger.take(tree, stored);
    for (const [ino, state] of this.settings.isScrub ? stored : [])
      tree.report('doubtful-data', ino, `an earlier repair left these as ${state}`, {
        state,
        isOfContent: true,
      });
  }

  private agree({ inodes, blocks }: Totals, checkpoint: Checkpoint): boolean {
    return inodes === checkpoint.inodes && (blocks === checkpoint.blocks || !this.settings.countsBlocks);
  }

  /** Not where damaged logs have to be traced to paths, which only the full check finds. */
  private mayBuildOn(tree: TreeCheck): boolean {
    const hasBlame =
      this.provenance.hasSuspects || (this.settings.isScrub && this.ledger.stored.doubts.length > 0);
    return tree.isFaultless && !hasBlame && !this.settings.salvage;
  }
}
