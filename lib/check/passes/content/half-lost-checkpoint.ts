// A newest checkpoint whose first logs survive, with some of its inodes, and whose end is lost. Its tree is then a mixture
// with the checkpoint before it. Only the files that it is seen to have changed can be a mixture themselves.
import { orUndefined } from '../../../base/errors.js';
import type { DirectoryEntry } from '../../../format/directory.js';
import { IFILE_INO } from '../../../format/inode.js';
import type { BlockMap } from '../../../metadata/block-map.js';
import { Metadata } from '../../../metadata/metadata.js';
import type { TreeView } from '../../model/diagnosis.js';
import type { Evidence } from '../../model/evidence.js';
import {
  compareLogs,
  type IndexedLog,
  summaryEntriesOf,
  type SummaryEntry,
} from '../../model/summary-index.js';
import { type Finding, finding } from '../../problems/finding.js';
import { readDirectoryBlock } from '../trees/directory-blocks.js';
import { isVersionOf } from './block-versions.js';

export class HalfLostCheckpoint {
  readonly finding: Finding;
  /** The inodes of which the surviving logs have a block. */
  private readonly rewritten = new Set<number>();
  /** The inodes to which those logs may give a new name. */
  private readonly named = new Set<number>();
  /** The virtual blocks of the ifile in those logs, by key. */
  private readonly written = new Map<number, number>();

  private constructor(
    private readonly evidence: Evidence,
    private readonly tree: TreeView,
    logs: readonly IndexedLog[],
    private readonly earlierIfile: BlockMap,
  ) {
    const { cno } = evidence;
    this.finding = finding('checkpoints-lost/in-part', { cno, before: cno - 1, checkpoints: [cno - 1] });
    for (const block of logs.flatMap(summaryEntriesOf).filter((each) => each.cno === cno)) {
      const { ino, key, level, pointer, address } = block;
      this.rewritten.add(ino);
      if (level > 0) continue;
      if (ino === IFILE_INO) this.written.set(key, pointer);
      else if (tree.inodes.get(ino)?.type === 'dir') this.noteNewNames(ino, key, address);
    }
  }

  /**
   * Undefined unless `tree` is of such a checkpoint, and outside seals have all its surviving logs. They show that those logs
   * were committed, and are not what is left of an attempt that a crash cut short.
   */
  static of(evidence: Evidence, tree: TreeView): HalfLostCheckpoint | undefined {
    const { outside, anchor, index, integrity, blocks, cno } = evidence;
    if (!outside || !anchor.isStale || tree.checkpoint.cno !== cno) return undefined;
    const logs = index
      .allLogs()
      .filter((log) => log.header.cno === cno && !evidence.isLate(log))
      .sort(compareLogs);
    if (index.unbrokenSince(logs.at(-1)) >= cno) return undefined;
    if (!logs.every((log) => outside.hasSealed(log) && integrity.isGood(log))) return undefined;
    const earlier = orUndefined(() => new Metadata(blocks, anchor.superRoot, cno - 1).ifile().file.map);
    return earlier && new HalfLostCheckpoint(evidence, tree, logs, earlier);
  }

  /** Whether an inode, which lies in block `key` of the ifile, is just as this checkpoint or the one before had it. */
  isWhole(ino: number, key: number): boolean {
    const expected = this.written.get(key) ?? orUndefined(() => this.earlierIfile.lookup(key));
    if (expected === undefined || this.tree.ifile.file.blocks.get(key) !== expected) return false;
    return !this.rewritten.has(ino) && (this.written.has(key) || !this.named.has(ino));
  }

  /** A new name may be of a new file with no blocks, whose number still has the inode of a file that was deleted. */
  private noteNewNames(directory: number, key: number, address: number): void {
    const { evidence } = this;
    const entriesAt = (at: number): DirectoryEntry[] => readDirectoryBlock(evidence.blocks.read(at)).entries;
    const before = evidence.index
      .versionsOf(directory, key)
      .find((version) => version.cno < evidence.cno && this.wasInUse(version));
    const isSure = before && evidence.integrity.vouchesFor(before.log, before.address);
    const known = new Map((isSure ? entriesAt(before.address) : []).map(({ name, ino }) => [name, ino]));
    for (const { name, ino } of entriesAt(address)) if (known.get(name) !== ino) this.named.add(ino);
  }

  private wasInUse(block: SummaryEntry): boolean {
    return isVersionOf(this.evidence.table, block, this.evidence.cno - 1);
  }
}
