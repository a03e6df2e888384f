// The inodes of a checkpoint, each examined by itself. Checkpoints share most blocks of their ifiles, so the move
// from one to the next examines only the blocks that differ.
import { typeOfMode } from '../../../base/file-mode.js';
import { appendTo } from '../../../base/multimap.js';
import type { Pacer } from '../../../base/pacer.js';
import { ROOT_INO } from '../../../format/inode.js';
import { isOwnInode, OWN_INODES } from '../../../format/own/inodes.js';
import type { Checkpoint } from '../../../format/records.js';
import { viewOf } from '../../../format/runs.js';
import { withPauses } from '../../../integrity/read-plan.js';
import { ReadAhead } from '../../../integrity/read-ahead.js';
import { flipBits } from '../../../metadata/entry-pool.js';
import { bitmapOf } from '../../model/bookkeeping.js';
import type { Totals } from '../../model/diagnosis.js';
import type { BlockSource } from '../../model/file-map.js';
import type { IfileBlock, InodeInfo, Report, Shape, TreeFault } from '../../model/inodes/inode-info.js';
import type { InodeLayout } from '../../model/inodes/inode-layout.js';
import { InodeTable } from '../../model/inodes/inode-table.js';
import type { InodeCheck } from '../6-inodes.js';
import type { ShapeChange } from './differences.js';
import type { IfileSlots } from './ifile-slots.js';
import { PlainInodes } from './plain-inodes.js';

/** One examined block of the ifile. `others` has the inodes in it that are not plain files. */
interface InodeBlock {
  ifileBlock: IfileBlock;
  others: readonly InodeInfo[];
  /** How many data blocks and B-tree nodes its plain files have in all. */
  plainBlocks: number;
  /** The latest checkpoint in which a block of any of its inodes began. Earlier checkpoints must examine it again. */
  youngest: number;
}

/** An inode of a block that differs between two checkpoints. */
export interface InodeChange extends ShapeChange {
  /** Whether the slot holds junk or an inode without a type, in either checkpoint. */
  isUnreadable: boolean;
}

export type InodeCheckFor = (checkpoint: Checkpoint, report: Report) => InodeCheck;

const PLAIN_FILE: Shape = { type: 'file', links: 1, listing: undefined };
const NO_INODES: readonly InodeInfo[] = [];

export class ExaminedInodes {
  /** What is wrong with each inode by itself. */
  readonly faults = new Map<number, TreeFault[]>();
  private readonly layout: InodeLayout;
  private readonly byKey = new Map<number, InodeBlock>();
  /** The plain files, as bitmaps by group. A plain file is a regular file that is sound and has one link. */
  private readonly plain = new Map<number, Buffer>();
  /** The keys of the examined blocks, by their `youngest`. */
  private readonly ages = new Map<number, Set<number>>();
  private readonly sums = { inodes: 0, blocks: 0, plainBlocks: 0 };
  private readonly plainInodes: PlainInodes;
  private readonly ahead: ReadAhead;
  private readonly report: Report = (found, more) =>
    appendTo(this.faults, found.ino!, { ...found, ...more, isOfInode: true });
  /** Pass 6, for the checkpoint of the last move. */
  check: InodeCheck;

  /** Nothing is examined until the first `moveTo`. */
  constructor(
    readonly ifile: IfileSlots,
    checkpoint: Checkpoint,
    readonly checkFor: InodeCheckFor,
    private readonly settings: { isThorough?: boolean },
  ) {
    this.check = checkFor(checkpoint, this.report);
    const { evidence, maps } = this.check;
    this.layout = ifile.layout;
    this.plainInodes = new PlainInodes(maps.dat);
    this.ahead = new ReadAhead(evidence.blocks, evidence.integrity.restorer);
  }

  /**
   * Examines what differs in the ifile of `checkpoint`. If the caller passes `changes`, it gets the inodes of those
   * blocks there, and must find out for itself whether the ifile lacks any block.
   */
  async moveTo(checkpoint: Checkpoint, pacer: Pacer, changes?: InodeChange[]): Promise<void> {
    const { layout, ifile } = this;
    const earlier = ifile.file.blocks;
    ifile.load(checkpoint, { looksForMissingBlocks: changes === undefined });
    const { blocks } = ifile.file;
    this.plainInodes.moveTo(checkpoint.cno);
    this.check = this.checkFor(checkpoint, this.report);
    const tooYoung = new Set<number>();
    for (const [youngest, keys] of this.ages)
      if (youngest > checkpoint.cno) for (const key of keys) tooYoung.add(key);
    const isFirst = earlier.size === 0;
    if (isFirst) pacer.begin('inodes', blocks.size);
    const planner = ifile.planner(earlier);
    for (const [key, source] of blocks.changesSince(earlier)) {
      const fetching = planner.planFor(key);
      if (fetching) await withPauses(fetching, pacer);
      tooYoung.delete(key);
      if (layout.describe(key).kind === 'entries') pacer.entries += this.replaceBlock(key, source, changes);
      else if (source === undefined) ifile.bookkeeping.delete(key);
      else ifile.bookkeeping.set(key, this.check.evidence.content(source));
      if (isFirst) pacer.done++;
      if (pacer.due) await pacer.pause();
    }
    for (const key of [...tooYoung].sort((left, right) => left - right))
      this.replaceBlock(key, blocks.get(key), changes);
  }

  /** Has the blocks of these inodes examined again at the next move. */
  invalidate(inos: Iterable<number>): void {
    for (const ino of inos) {
      const key = this.layout.entryKey(ino);
      const block = this.byKey.get(key);
      if (!block) continue;
      this.count(key, block, -1);
      block.youngest = Infinity;
      this.count(key, block, 1);
    }
  }

  /** Starts the table of a tree with the inodes as they were examined. It resets their counts of names. */
  startTable(): InodeTable {
    const { layout, check, plain, sums } = this;
    const { firstIno } = check.evidence.geometry;
    const table = new InodeTable(layout, firstIno, plain, sums.plainBlocks, (ino) => this.plainFile(ino));
    for (const info of this.nonPlain()) {
      info.names = 0;
      info.parent = undefined;
      table.add(info);
    }
    return table;
  }

  /** All but the plain files. */
  *nonPlain(): Generator<InodeInfo> {
    for (const { others } of this.byKey.values()) if (others.length > 0) yield* others;
  }

  /** The totals of the inodes as they were examined, before any correction to the tree. */
  totals(): Totals {
    const own = OWN_INODES.filter((ino) => this.shapeOf(ino)).length;
    return { inodes: this.sums.inodes - own, blocks: this.sums.blocks + (this.ifile.file.count ?? 0) };
  }

  /** An inode as it was examined, whatever has been made of it since. */
  find(ino: number): InodeInfo | undefined {
    const shape = this.shapeOf(ino);
    return shape === PLAIN_FILE ? this.plainFile(ino) : (shape as InodeInfo | undefined);
  }

  /** Like `find`, but it reads no block. */
  shapeOf(ino: number): Shape | undefined {
    if (this.layout.hasBit(this.plain, ino)) return PLAIN_FILE;
    return this.byKey.get(this.layout.entryKey(ino))?.others.find((info) => info.ino === ino);
  }

  private plainFile(ino: number): InodeInfo {
    return this.check.plainFile(ino, this.byKey.get(this.layout.entryKey(ino))!.ifileBlock);
  }

  /** Examines the version `source` of a block in place of the last one. Returns how many inodes that has added. */
  private replaceBlock(key: number, source: BlockSource | undefined, changes?: InodeChange[]): number {
    const { inodes } = this.sums;
    const isUnreadable = (ino: number): boolean => this.ifile.junk.has(ino) || this.ifile.typeless.has(ino);
    const inos = changes ? this.layout.inodesIn(key) : [];
    const old = inos.map((ino) => ({ ino, before: this.shapeOf(ino), isUnreadable: isUnreadable(ino) }));
    this.dropBlock(key);
    if (source !== undefined) this.examineBlock(key, source);
    for (const change of old) {
      change.isUnreadable ||= isUnreadable(change.ino);
      changes!.push({ ...change, after: this.shapeOf(change.ino) });
    }
    return Math.max(0, this.sums.inodes - inodes);
  }

  private dropBlock(key: number): void {
    const block = this.byKey.get(key);
    if (!block) return;
    for (const ino of this.layout.inodesIn(key)) {
      for (const known of [this.ifile.junk, this.ifile.typeless, this.faults]) known.delete(ino);
      if (!this.layout.hasBit(this.plain, ino)) continue;
      this.layout.flipBit(this.plain, ino);
      this.sums.inodes--;
    }
    this.count(key, block, -1);
    this.byKey.delete(key);
  }

  private examineBlock(key: number, source: BlockSource): void {
    const { first, end } = this.layout.describe(key);
    const { plainInodes: plain, layout } = this;
    const { geometry, table, metadataCache } = this.check.evidence;
    const ifileBlock = typeof source === 'number' ? table.address(source) : source;
    const borrowed =
      typeof ifileBlock === 'number' ? this.readBlock(source as number, ifileBlock) : ifileBlock;
    if (typeof ifileBlock === 'number') metadataCache.offer(ifileBlock, borrowed);
    const view = viewOf(borrowed);
    const block: InodeBlock = { ifileBlock, others: NO_INODES, plainBlocks: 0, youngest: 0 };
    const others: InodeInfo[] = [];
    const plainBits = bitmapOf(layout, this.plain, first);
    // The next read reuses the borrowed buffer, and a decoded inode keeps a view of its block, so that needs a copy.
    let copy: Buffer | undefined;
    for (let ino = first, at = 0; ino < end; ino++, at += layout.entrySize) {
      const isUserInode = ino >= geometry.firstIno;
      const type = isUserInode && !this.settings.isThorough ? plain.accept(ino, view, at) : undefined;
      let { blocks, youngest } = plain;
      let info: InodeInfo | undefined;
      if (type === 'dir') {
        info = this.check.examinePlainDirectory(ino, plain, ifileBlock);
      } else if (!type) {
        if (!isUserInode && ino !== ROOT_INO && !isOwnInode(ino)) continue;
        plain.flush();
        copy ??= Buffer.from(borrowed);
        const inode = this.ifile.takeSlot(ino, copy);
        if (!inode) continue;
        info = this.check.examine(ino, inode, isOwnInode(ino) ? 'file' : typeOfMode(inode.mode)!, ifileBlock);
        ({ blocks, youngest } = info);
      }
      block.youngest = Math.max(block.youngest, youngest);
      if (info && !(isUserInode && info.type === 'file' && info.links === 1 && info.ifileBlock)) {
        others.push(info);
      } else {
        flipBits(plainBits, ino % layout.entriesPerGroup, 1);
        this.sums.inodes++;
        block.plainBlocks += blocks;
      }
    }
    plain.flush();
    if (others.length > 0) block.others = others.slice();
    this.count(key, block, 1);
    this.byKey.set(key, block);
  }

  /**
   * Reads ahead through the blocks that were written with this one and have its lifetime, since the same
   * checkpoints use those.
   */
  private readBlock(pointer: number, address: number): Buffer {
    const { table, index } = this.check.evidence;
    return this.ahead.read(address, () => {
      const run = index.logListing(address)?.list.runAround(address);
      return run ? table.stretch(pointer, run.address + run.count - address).count : 1;
    });
  }

  /** Adds a block to the sums and the ages, or with a `step` of -1 takes it out of them. */
  private count(key: number, { others, plainBlocks, youngest }: InodeBlock, step: 1 | -1): void {
    const { sums, ages } = this;
    sums.inodes += step * others.length;
    sums.plainBlocks += step * plainBlocks;
    sums.blocks += step * others.reduce((sum, { blocks }) => sum + blocks, plainBlocks);
    const keys = ages.get(youngest) ?? new Set<number>();
    if (step > 0) ages.set(youngest, keys.add(key));
    else keys.delete(key);
    if (keys.size === 0) ages.delete(youngest);
  }
}
