// The tree passes, over the newest checkpoint and then each snapshot.
import type { Pacer } from '../base/pacer.js';
import { IFILE_INO } from '../format/inode.js';
import type { Checkpoint } from '../format/records.js';
import { NAMES_INO } from '../format/snapshot-names.js';
import type { Log } from '../log/log-reader.js';
import { noSuchCheckpoint } from '../volume/catalog.js';
import type { CheckpointCheck } from './passes/5-cpfile.js';
import { InodeCheck } from './passes/6-inodes.js';
import { checkDirectory } from './passes/7-directories.js';
import { CURRENT } from './model/dat-table.js';
import type { Evidence } from './model/evidence.js';
import type { InodeBlocks } from './passes/trees/ifile-check.js';
import type { MapCheck } from './passes/blocks/map-check.js';
import { checkNames } from './passes/trees/names-check.js';
import { blameLog, blameTruncation } from './passes/9-scrub.js';
import { SoundTree } from './passes/trees/sound-tree.js';
import { TreeCheck } from './passes/8-links.js';
import type { Report } from './model/facts.js';
import type { Totals } from './model/diagnosis.js';

export interface TreeSettings {
  /** Whether the volume keeps true counts of blocks. */
  countsBlocks: boolean;
  /** Checks only this checkpoint besides the newest, and reports on it alone. */
  salvage?: { cno?: number };
  /** Gives the logs whose checksums are bad. It is asked as late as can be, since a scrub runs meanwhile. */
  scrub?: () => Promise<Log[]>;
}

function hasNameBlocks({ table, index }: Evidence): boolean {
  let found = false;
  table.forEachAllocated(
    (pointer) =>
      (found ||= table.end(pointer) === Infinity && index.at(table.address(pointer))?.ino === NAMES_INO),
    (flags) => !(flags & CURRENT),
  );
  return found;
}

export class TreePasses {
  private memo: InodeBlocks = new Map();
  private sound?: SoundTree;
  private badLogs?: Log[];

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
    const lacksNames = !newest.inodes.has(NAMES_INO) && hasNameBlocks(evidence);
    checkpoints.honourNames(checkNames(evidence, maps, newest, lacksNames));
    await this.conclude(newest);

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
      await this.conclude(tree);
      if (salvage || tree.needsRepair) others.push(tree);
    }
    return { newest, others };
  }

  private async examine(cno: number, pacer: Pacer): Promise<TreeCheck> {
    const record = this.checkpoints.records.get(cno);
    if (!record) throw noSuchCheckpoint(cno);
    const { evidence, maps } = this;
    const inodeCheck = (report: Report): InodeCheck =>
      new InodeCheck(evidence, maps, record, report, checkDirectory);
    const tree = new TreeCheck(evidence, maps, record, inodeCheck);
    await tree.examine(this.memo, pacer);
    this.memo = tree.ifile.byBlock;
    return tree;
  }

  private async conclude(tree: TreeCheck): Promise<void> {
    const { evidence } = this;
    const { suspect } = evidence.anchor;
    const { salvage, scrub } = this.settings;
    const { checkpoint } = tree;
    const totals = tree.totals();
    if (!tree.needsRepair && !this.agree(totals, checkpoint)) {
      const found = `${totals.inodes} inodes and ${totals.blocks} blocks`;
      const says = `${checkpoint.inodes} and ${checkpoint.blocks}`;
      tree.report('cpfile-counts', IFILE_INO, `checkpoint ${checkpoint.cno} has ${found}, but says ${says}`);
    }
    blameTruncation(evidence, tree);
    if (suspect && !scrub) blameLog(evidence, tree, suspect, 'data-doubtful');
    for (const log of (this.badLogs ??= (await scrub?.()) ?? []))
      blameLog(evidence, tree, log, log.start === suspect?.start ? 'data-doubtful' : 'log-checksum');
    if (!salvage || checkpoint.cno === (salvage.cno ?? evidence.cno)) tree.publish();
    // A tree that shares these facts would overwrite their names, which a repair still needs.
    if (tree.needsRepair || salvage) this.memo = new Map();
  }

  private agree({ inodes, blocks }: Totals, checkpoint: Checkpoint): boolean {
    return inodes === checkpoint.inodes && (blocks === checkpoint.blocks || !this.settings.countsBlocks);
  }

  /** Not where damaged logs have to be traced to paths, which only the full check finds. */
  private mayBuildOn(tree: TreeCheck): boolean {
    const { anchor, device, geometry } = this.evidence;
    const hasBlame = anchor.suspect || this.badLogs!.length > 0 || device.size < geometry.totalBytes;
    return tree.isFaultless && !hasBlame && !this.settings.salvage;
  }
}
