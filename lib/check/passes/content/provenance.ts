// Which files of a tree rest on suspect blocks: those that no checksum vouches for. It goes by where each block
// lies, whether or not the passes found a fault in it.
import { cached } from '../../../base/cache.js';
import { appendTo } from '../../../base/multimap.js';
import { DAT_INO, IFILE_INO, isRootMetadata, ROOT_INO } from '../../../format/inode.js';
import { isOwnInode } from '../../../format/own/inodes.js';
import type { Seal } from '../../../format/seal.js';
import type { Restoration } from '../../../integrity/sources.js';
import type { Log } from '../../../log/log-reader.js';
import { CURRENT, GUESSED } from '../../model/dat/dat-table.js';
import type { TreeView } from '../../model/diagnosis.js';
import type { Evidence } from '../../model/evidence.js';
import type { InodeLayout } from '../../model/inodes/inode-layout.js';
import { compareLogs, summaryEntriesOf, type SummaryEntry } from '../../model/summary-index.js';
import { finding, type Finding, identityOf } from '../../problems/finding.js';
import { contestedBlocks, isInPlace, livesIn } from './block-versions.js';
import type { DoubtReason } from './doubt-ledger.js';
import { type DoubtLimits, DoubtRange } from './doubt-ranges.js';
import { HalfLostCheckpoint } from './half-lost-checkpoint.js';

/** Why a block is not verified. */
export type Cause = DoubtReason & Finding & { isLaundered?: boolean };

export interface Suspect extends Pick<SummaryEntry, 'ino' | 'pointer' | 'key' | 'level' | 'address'> {
  cause: Cause;
}

const doubtful = (found: Finding): Cause => ({ ...found, state: 'doubtful' });

export class Provenance {
  private readonly byInode = new Map<number, Suspect[]>();
  /** The failed logs whose files are too many to follow one by one, and go into ranges of doubts. */
  private readonly largeLogs = new Set<Log>();
  private readonly mendedByInode = new Map<number, [pointer: number, Restoration][]>();
  /** By address, the mended blocks whose summary is lost. Each is known only once a tree has claimed it. */
  private readonly unlistedMends = new Map<number, Restoration>();
  /** The files to which a suspect block of a directory gives a name too many. */
  private readonly extraNames: [ino: number, Suspect][] = [];
  /** How many of each have been collected. The evidence gains more of them as the trees are checked. */
  private readonly collected = { claims: 0, uncommitted: 0, restorations: 0 };
  /** How many restorations there were when the first tree listed its mended files. */
  private firstSeen?: number;
  /** What `isOfCurrentUse` and `uncorroborated` have worked out so far. */
  private readonly currentSeals = new Map<Seal, boolean>();
  private readonly changedSlots = new Map<number, number[]>();

  constructor(
    private readonly evidence: Evidence,
    private readonly layout: InodeLayout,
    failedLogs: Log[],
    private readonly settings: DoubtLimits & { isScrub: boolean },
  ) {
    const sizes = failedLogs.map((log) => ({ log, files: this.filesIn(log) }));
    let total = 0;
    for (const { log, files } of sizes.sort((left, right) => left.files - right.files)) {
      total += files;
      if (total > settings.followed) this.largeLogs.add(log);
    }
    for (const log of failedLogs)
      for (const block of this.suspectsIn(log)) if (!this.goesInRange(log, block)) this.add(block);
    this.addAll(evidence.notes.misdated, 'data-doubtful/misdated');
  }

  /** Each file that a suspect block concerns in any checkpoint, with that block. */
  *suspectsByFile(): Generator<[ino: number, Suspect]> {
    const { firstIno } = this.evidence.geometry;
    yield* this.extraNames;
    for (const block of this.suspects()) {
      const { ino, key, level, pointer } = block;
      const owners = ino !== IFILE_INO ? [ino] : level === 0 ? this.uncorroborated(key, pointer) : [];
      for (const owner of owners) if (owner >= firstIno || owner === ROOT_INO) yield [owner, block];
    }
  }

  /** Takes in the suspects that the trees have come upon since the last call. */
  collectSuspects(): void {
    const { collected } = this;
    const { table, geometry } = this.evidence;
    const { claims, uncommitted } = this.evidence.notes;
    const causes = new Map<string, Cause>();
    const fresh = claims.size > collected.claims ? [...claims].slice(collected.claims) : [];
    for (const [pointer, owner] of fresh) {
      const address = table.address(pointer);
      const segment = geometry.segmentOf(address);
      if (this.evidence.hasOutsideSeal(pointer) || this.isSealedAsRight(pointer, address)) continue;
      const kind = this.isWrongInPastOnly(pointer)
        ? 'data-doubtful/unlisted-earlier'
        : 'data-doubtful/unlisted';
      const cause = cached(causes, `${kind} ${segment}`, () => doubtful(finding(kind, { segment })));
      this.add({ ...owner, pointer, address, cause });
    }
    collected.claims = claims.size;
    if (uncommitted.size > collected.uncommitted)
      this.addAll([...uncommitted].slice(collected.uncommitted), 'data-doubtful/uncommitted');
    collected.uncommitted = uncommitted.size;
  }

  /** The suspects of `inos`, or of all inodes, that are still in use. */
  private suspects(inos?: Iterable<number>): Suspect[] {
    if (this.byInode.size === 0) return [];
    return [...(inos ?? this.byInode.keys())]
      .flatMap((ino) => this.byInode.get(ino) ?? [])
      .filter((block) => this.isStillSuspect(block));
  }

  /** The doubts about the files of the failed logs that are too large to follow. `tree` is taken as the newest. */
  ranges(tree: TreeView): DoubtRange[] {
    const { table, cno: newest } = this.evidence;
    const { cno } = tree.checkpoint;
    const ranges = new Map<string, DoubtRange>();
    for (const log of this.largeLogs) {
      for (const block of this.suspectsIn(log)) {
        if (!this.goesInRange(log, block) || !this.isStillSuspect(block)) continue;
        const { ino, pointer, key, cause } = block;
        const kind = `${cause.code} ${cause.state}`;
        if (!ranges.has(kind)) ranges.set(kind, new DoubtRange(cause.code, cause.state));
        const isUsed =
          ino === IFILE_INO ? tree.ifile.file.blocks.get(key) === pointer : this.isUsed(pointer, cno);
        const isGuessed = table.flags(pointer) & GUESSED;
        const [from, until] = isGuessed ? [0, newest + 1] : [table.start(pointer), table.end(pointer)];
        const owners = this.ownersOf(block);
        if (ino !== IFILE_INO && isUsed && tree.inodes.has(ino)) owners.push(...tree.withExtraNamesIn(ino));
        const range = ranges.get(kind)!;
        for (const owner of owners)
          range.add(owner, { from, until, cause: cause.cause, isCurrent: isUsed && tree.inodes.has(owner) });
      }
    }
    return [...ranges.values()];
  }

  /**
   * Finds each inode of `tree`, or of `only` these, that is in doubt, once for each cause. The DAT, the cpfile and
   * the sufile count as files of the newest tree. It also keeps the files that have a name too many for
   * `suspectsByFile`.
   */
  traceDoubts(tree: TreeView, only?: ReadonlySet<number>): [ino: number, Cause][] {
    const { cno } = tree.checkpoint;
    const { file } = tree.ifile;
    const inDoubt = new Map<string, [number, Cause]>();
    const add = (ino: number, cause: Cause): void => {
      if (only?.has(ino) ?? true) inDoubt.set(`${ino} ${identityOf(cause)}`, [ino, cause]);
    };
    this.collectSuspects();
    const keys = only && new Set(Array.from(only, (ino) => this.layout.entryKey(ino)));
    for (const block of this.suspects(only && new Set([IFILE_INO, ...only]))) {
      const { ino, pointer, key, level, cause } = block;
      if (ino === IFILE_INO) {
        if (level === 0 && (keys?.has(key) ?? true) && file.blocks.get(key) === pointer)
          for (const changed of this.uncorroborated(key, pointer))
            if (tree.inodes.has(changed)) add(changed, cause);
      } else if (isRootMetadata(ino)) {
        const isRotInNewest = cause.code === 'log-checksum' && cno === this.evidence.cno;
        if (isRotInNewest && (ino === DAT_INO || this.isUsed(pointer, cno))) add(ino, cause);
      } else if (!isOwnInode(ino) && tree.inodes.has(ino) && this.isUsed(pointer, cno)) {
        add(ino, cause);
        // These doubts have no cause that could end them: healing the block would not take back a name that a
        // repair has kept.
        for (const child of tree.withExtraNamesIn(ino)) {
          const lasting = { ...cause, cause: undefined };
          add(child, lasting);
          this.extraNames.push([child, { ...block, cause: lasting }]);
        }
      }
    }
    const halfLost = file.unproven.length > 0 ? HalfLostCheckpoint.of(this.evidence, tree) : undefined;
    if (halfLost) this.evidence.findings.add(halfLost.finding);
    const outdated = doubtful(
      halfLost ? finding('data-doubtful/half-lost', { cno }) : finding('data-doubtful/outdated', {}),
    );
    for (const key of file.unproven)
      for (const ino of this.slotsIn(key))
        if (tree.inodes.has(ino) && !halfLost?.isWhole(ino, key)) add(ino, outdated);
    const misled = doubtful(finding('data-doubtful/contested', {}));
    for (const block of contestedBlocks(this.evidence, cno))
      for (const ino of this.ownersOf(block)) if (tree.inodes.has(ino)) add(ino, misled);
    return [...inDoubt.values()];
  }

  /** Whether a block has been mended since the first tree was asked for its mended files, and so may have gone unnamed. */
  get hasLateMends(): boolean {
    return this.evidence.integrity.restorer.all.slice(this.firstSeen).some(({ mends }) => mends.size > 0);
  }

  /** Takes in the blocks that have been mended since the last call. */
  collectMends(): void {
    const { integrity, index, table, notes } = this.evidence;
    const { unlistedMends } = this;
    const restorations = integrity.restorer.all;
    const note = (block: Pick<SummaryEntry, 'ino' | 'key' | 'level' | 'pointer'>, by: Restoration): void => {
      for (const ino of this.ownersOf(block)) appendTo(this.mendedByInode, ino, [block.pointer, by]);
    };
    for (const restoration of restorations.slice(this.collected.restorations)) {
      for (const address of restoration.mends.keys()) {
        const block = index.at(address);
        if (!block) unlistedMends.set(address, restoration);
        else if (table.address(block.pointer) === address) note(block, restoration);
      }
    }
    for (const [pointer, owner] of unlistedMends.size > 0 ? notes.claims : []) {
      const restoration = unlistedMends.get(table.address(pointer));
      unlistedMends.delete(table.address(pointer));
      if (restoration) note({ ...owner, pointer }, restoration);
    }
    this.firstSeen ??= restorations.length;
    this.collected.restorations = restorations.length;
  }

  /** The files of `tree`, or of `only` these, that have mended blocks, once for each restoration. */
  mended(tree: TreeView, only?: ReadonlySet<number>): [ino: number, Restoration][] {
    if (this.mendedByInode.size === 0) return [];
    return [...(only ?? this.mendedByInode.keys())].flatMap((ino) => {
      const blocks = tree.inodes.has(ino) ? (this.mendedByInode.get(ino) ?? []) : [];
      const used = blocks.flatMap(([pointer, by]) => (this.isUsed(pointer, tree.checkpoint.cno) ? by : []));
      return Array.from(new Set(used), (restoration): [number, Restoration] => [ino, restoration]);
    });
  }

  /** The files of `tree`, or of `only` these, that have a block which is not where the DAT says. */
  misplaced(tree: TreeView, only?: ReadonlySet<number>): number[] {
    const { notes, index, table } = this.evidence;
    const { cno } = tree.checkpoint;
    const inos = new Set<number>();
    for (const pointer of notes.misplaced) {
      const block = this.isUsed(pointer, cno) ? index.at(table.address(pointer)) : undefined;
      for (const ino of block ? this.ownersOf(block) : []) inos.add(ino);
    }
    return [...inos].filter((ino) => (only?.has(ino) ?? true) && tree.inodes.has(ino));
  }

  /**
   * Whether a log's own seal vouches for a block whose summary is destroyed. The seal shows only that the block is as that
   * log wrote it, so it counts only if the DAT surely means a block of that log.
   */
  private isSealedAsRight(pointer: number, address: number): boolean {
    const { integrity, table, index } = this.evidence;
    const isWorthAsking = !index.logAround(address) && integrity.restorer.all.length > 0;
    const log = isWorthAsking ? integrity.logs.around(address) : undefined;
    const { seal, wrong } = (log && integrity.restorer.at(log.start)) ?? {};
    if (!seal || wrong!.has(address) || !table.isSure(pointer) || table.flags(pointer) & GUESSED)
      return false;
    if (!this.currentSeals.has(seal)) this.currentSeals.set(seal, this.isOfCurrentUse(seal));
    return this.currentSeals.get(seal)! && table.start(pointer) <= seal.header.cno;
  }

  /**
   * Segments are reused, so a seal may be left from an earlier use of its segment. That is so if its summary is
   * intact and was set aside as stale, or if a log that is no older names the segment as the next to be written.
   */
  private isOfCurrentUse({ header: { start, sequence, cno } }: Seal): boolean {
    const { evidence } = this;
    const { index, geometry } = evidence;
    const own = index.reader.logAt(start);
    if (cno > evidence.cno || (own && index.reader.summaryIsIntact(own))) return false;
    const leadsHereLater = ({ header }: Log): boolean =>
      header.sequence >= sequence && geometry.segmentOf(header.next) === geometry.segmentOf(start);
    return !index.allLogs().some(leadsHereLater);
  }

  /**
   * Whether an outside seal singles out a block as wrong, and the newest checkpoint does not use it. Such blocks are reported
   * apart, since a problem lists its paths together, and those of old versions would pass for present files.
   */
  private isWrongInPastOnly(pointer: number): boolean {
    const { evidence } = this;
    return evidence.checkByOutsideSeal(pointer) === false && !this.isUsed(pointer, evidence.cno);
  }

  /** A block is no longer suspect once it is out of use, or has been found equal to a copy in an intact log. */
  private isStillSuspect(block: Suspect): boolean {
    const { table, notes } = this.evidence;
    if (block.ino === DAT_INO) return table.addresses.get(block.key) === block.address;
    return isInPlace(table, block) && !notes.confirmed.has(block.address);
  }

  /**
   * About how many files a failed log puts in doubt. Following a block takes a sixteenth of the memory of a file,
   * and counts as that.
   */
  private filesIn(log: Log): number {
    const blocks = this.suspectsIn(log).filter((block) => this.isStillSuspect(block));
    const inodeBlocks = new Set(blocks.flatMap(({ ino, key }) => (ino === IFILE_INO ? key : [])));
    const perBlock = this.evidence.geometry.blockSize / this.layout.entrySize;
    return inodeBlocks.size * perBlock + new Set(blocks.map(({ ino }) => ino)).size + blocks.length / 16;
  }

  private goesInRange(log: Log, { ino, cause }: Suspect): boolean {
    return this.largeLogs.has(log) && cause.state !== 'partial' && !isRootMetadata(ino) && !isOwnInode(ino);
  }

  private addAll(
    pointers: Iterable<number>,
    kind: 'data-doubtful/misdated' | 'data-doubtful/uncommitted',
  ): void {
    const { table, index } = this.evidence;
    for (const pointer of pointers) {
      const block = index.at(table.address(pointer));
      if (block) this.add({ ...block, cause: doubtful(finding(kind, { block: block.log.start })) });
    }
  }

  private add(block: Suspect): void {
    appendTo(this.byInode, block.ino, block);
  }

  private suspectsIn({ start }: Log): Suspect[] {
    const { evidence } = this;
    const log = evidence.index.logAround(start);
    if (log?.start !== start) return [];
    const isMissing = (address: number): boolean => evidence.missingBytes(address) > 0;
    const isIncomplete = Array.from({ length: log.header.blocks }).some((_, at) => isMissing(start + at));
    const wrong = evidence.integrity.wrongBlocksOf(log);
    const isRot = this.settings.isScrub && start !== evidence.anchor.suspect?.start;
    const blocks = summaryEntriesOf(log).filter(({ address }) => wrong?.has(address) ?? true);
    const isPast = ({ ino, pointer, address }: SummaryEntry): boolean =>
      ino !== DAT_INO && evidence.addressOf(pointer) === address && this.isWrongInPastOnly(pointer);
    const past = new Set((wrong ? blocks.filter(isPast) : []).map(({ address }) => address));
    const failure = wrong
      ? finding('log-checksum/blocks', { blocks: [...wrong].filter((address) => !past.has(address)) })
      : finding('log-checksum', { block: start });
    // That log passes its checksum as it is, so passing must not end the doubt.
    const lasting = evidence.integrity.restorer.at(start)?.isLaundered ? { isLaundered: true } : undefined;
    const causeFrom = (found: Finding): Cause => ({
      ...doubtful(found),
      code: isRot ? 'log-checksum' : 'data-doubtful',
      ...(lasting ?? { cause: start }),
    });
    const cause: Cause =
      isIncomplete && !wrong
        ? { ...finding('data-doubtful/incomplete', { block: start }), state: 'unverified', cause: start }
        : causeFrom(failure);
    const pastCause =
      past.size > 0 ? causeFrom(finding('log-checksum/blocks', { blocks: [...past] })) : cause;
    const causeOf = ({ address }: SummaryEntry): Cause => {
      if (isIncomplete && isMissing(address))
        return { ...finding('data-lost/sectors', { block: address }), state: 'partial', cause: start };
      return past.has(address) ? pastCause : cause;
    };
    return blocks.map((block) => ({ ...block, cause: causeOf(block) }));
  }

  /**
   * Whether checkpoint `cno` uses a block. The newest tree has marked its blocks, but has unmarked those that a
   * repair is to replace. So an unmarked block is judged by its lifetime, unless that is only a guess.
   */
  private isUsed(pointer: number, cno: number): boolean {
    const { table } = this.evidence;
    const flags = table.flags(pointer);
    if (cno === this.evidence.cno && flags & (CURRENT | GUESSED)) return (flags & CURRENT) !== 0;
    return livesIn(table, pointer, cno);
  }

  /** The users' files whose bytes or inodes a block holds. */
  private ownersOf({ ino, key, level }: Pick<SummaryEntry, 'ino' | 'key' | 'level'>): number[] {
    if (ino === IFILE_INO) return level === 0 ? this.slotsIn(key) : [];
    return isOwnInode(ino) || isRootMetadata(ino) ? [] : [ino];
  }

  private slotsIn(key: number): number[] {
    return this.layout.inodesIn(key).filter((ino) => !isOwnInode(ino));
  }

  /**
   * The inodes in a suspect block of the ifile that nothing else confirms. Most inodes of a block are as they were
   * in the version before, which may be in an intact log. A later version proves nothing, since it was copied from
   * this one.
   */
  uncorroborated(key: number, pointer: number): number[] {
    if (this.changedSlots.has(pointer)) return this.changedSlots.get(pointer)!;
    const { evidence, layout } = this;
    const { index, table } = evidence;
    const cno = table.start(pointer);
    const address = table.address(pointer);
    const ownLog = index.logAround(address);
    const isEarlier = ({ cno: written, log }: SummaryEntry): boolean =>
      written < cno || (written === cno && ownLog !== undefined && compareLogs(log, ownLog) < 0);
    const earlier = index
      .versionsOf(IFILE_INO, key)
      .find((block) => isEarlier(block) && evidence.isProof(block.log));
    const [own, before] = [evidence.blocks.read(address), earlier && evidence.blocks.read(earlier.address)];
    const changed = this.slotsIn(key).filter((ino) => {
      if (!before || layout.differsBetween(ino, own, before)) return true;
      return index.writesOf(ino).some((later) => later > earlier!.cno && later <= cno);
    });
    this.changedSlots.set(pointer, changed);
    return changed;
  }
}
