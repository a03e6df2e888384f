// Pass 3: the DAT, against the summaries.
// Takes the Anchor and the summaries; fills the DatTable.
import { isZero } from '../../base/bytes.js';
import type { Pacer } from '../../base/pacer.js';
import { DAT_INO } from '../../format/inode.js';
import { bitRun, testBit } from '../../metadata/entry-pool.js';
import { loadDat } from './blocks/dat-load.js';
import { ALLOCATED, GUESSED, UNVOUCHED } from '../model/dat-table.js';
import { type Evidence, MAX_ENTRY, PATCH_CNO } from '../model/evidence.js';
import { compareLogs, type IndexedLog, type Witness, witnessesOf } from '../model/summary-index.js';
import { isSaneMetadataInode } from '../model/facts.js';

export class DatCheck {
  /** The addresses of unvouched blocks, so that no two entries keep the same one. */
  private readonly taken = new Set<number>();
  /** How many blocks of each log the DAT had right from the start. */
  private readonly agreed = new Map<IndexedLog, number>();
  private copies?: Map<number, Witness[]>;

  constructor(private readonly evidence: Evidence) {}

  async run(pacer: Pacer): Promise<void> {
    await loadDat(this.evidence, pacer);
    const { table, findings } = this.evidence;
    const doubtful: number[] = [];
    for (const { first, end } of table.ranges()) {
      this.acceptRange(first, end, doubtful);
      if (pacer.due) await pacer.pause();
    }
    for (const pointer of doubtful) {
      if (!this.relocate(pointer, false) && !this.keep(pointer) && !this.relocate(pointer, true))
        this.drop(pointer);
    }
    if (!isSaneMetadataInode(this.evidence.anchor.superRoot.dat))
      findings.add('dat-map', 'the inode of the DAT is damaged');
  }

  /** The virtual blocks of a log that the DAT does not have at their addresses. */
  disputedIn(log: IndexedLog): Witness[] {
    const { table } = this.evidence;
    if ((this.agreed.get(log) ?? 0) === log.list.virtualBlocks) return [];
    return witnessesOf(log).filter(
      ({ ino, pointer, address }) =>
        ino !== DAT_INO && !(table.flags(pointer) & ALLOCATED && table.address(pointer) === address),
    );
  }

  /** Every virtual block in a log of a segment in use must be allocated, or the kernel's cleaner would free it twice. */
  restoreFrom(log: IndexedLog): void {
    for (const block of this.disputedIn(log)) {
      const isMissing = !(this.evidence.table.flags(block.pointer) & ALLOCATED);
      if (isMissing && block.pointer > 0 && block.pointer < MAX_ENTRY && !this.taken.has(block.address))
        this.restore(block);
    }
  }

  /** The address of a block that inode `ino` points at, or 0. A missing entry is restored if a summary agrees. */
  resolve(pointer: number, ino: number): number {
    const { table } = this.evidence;
    if (!(table.flags(pointer) & ALLOCATED) && pointer > 0 && pointer < MAX_ENTRY) {
      const copy = this.copiesOf(pointer).find(
        (block) => block.ino === ino && !this.taken.has(block.address),
      );
      if (copy) this.restore(copy);
    }
    return table.flags(pointer) & ALLOCATED ? table.address(pointer) : 0;
  }

  private hasSaneLifetime(pointer: number): boolean {
    const { table, cno } = this.evidence;
    const { start, end } = table.stretch(pointer, 1);
    return start >= 1 && start <= cno && start <= end && (end === Infinity || end <= cno);
  }

  /** Entries that are in use, and that no summary agrees with, go into `doubtful`. */
  private acceptRange(first: number, end: number, doubtful: number[]): void {
    const { table } = this.evidence;
    const bitmap = table.bookkeeping.get(table.layout.bitmapKey(table.layout.groupOf(first)));
    for (let pointer = Math.max(1, first), count; pointer < end; pointer += count) {
      const bit = pointer % table.layout.entriesPerGroup;
      const isMarked = bitmap !== undefined && testBit(bitmap, bit);
      const { address, end: death, count: alike } = table.stretch(pointer, end - pointer);
      count = bitmap ? bitRun(bitmap, bit, isMarked, alike) : alike;
      // A current entry that is marked free would be handed out twice.
      if (!isMarked && (address === 0 || death !== Infinity)) continue;
      for (let done = 0; done < count;) {
        const accepted = address === 0 ? 0 : this.accept(pointer + done, address + done, count - done);
        if (accepted === 0) doubtful.push(pointer + done);
        done += Math.max(1, accepted);
      }
    }
  }

  /** Takes as many of `limit` entries of a stretch as one summary agrees with, and returns how many that is. */
  private accept(pointer: number, address: number, limit: number): number {
    const { table, index, findings } = this.evidence;
    const log = index.logListing(address);
    const isSane = this.hasSaneLifetime(pointer);
    const count =
      !log || this.evidence.isLate(log) ? 0 : log.list.countAgreeing(address, pointer, isSane ? limit : 1);
    if (count === 0) return 0;
    table.addFlags(pointer, ALLOCATED, count);
    this.agreed.set(log!, (this.agreed.get(log!) ?? 0) + count);
    if (isSane) return count;
    findings.add(
      'dat-lifetime',
      `virtual block ${pointer} has the impossible lifetime [${table.start(pointer)}, ${table.end(pointer)})`,
    );
    this.guessLifetime(index.at(address)!);
    return 1;
  }

  private guessLifetime({ pointer, cno, log }: Witness): void {
    const { table } = this.evidence;
    const written = cno === 0 ? log.header.cno : cno;
    const start = written >= 1 && written <= this.evidence.cno ? written : 1;
    // A patch lives in one snapshot, which will claim it. Until then it must pass for no other's block.
    table.update(
      pointer,
      cno >= PATCH_CNO ? { start: this.evidence.cno, end: this.evidence.cno } : { start, end: Infinity },
    );
    table.addFlags(pointer, GUESSED);
  }

  private restore(block: Witness): void {
    const { table, findings, anchor } = this.evidence;
    const { pointer, address, cno } = block;
    const wasRight = table.address(pointer) === address;
    const keepsLifetime =
      this.hasSaneLifetime(pointer) &&
      (wasRight || cno === 0 || cno === table.start(pointer)) &&
      table.end(pointer) !== 1;
    if (!wasRight && !anchor.isStale)
      findings.add(
        'dat-address',
        `virtual block ${pointer}, of inode ${block.ino}, is at block ${address}, not ${table.address(pointer)}`,
      );
    table.update(pointer, { block: address, reserved: 0n });
    table.addFlags(pointer, ALLOCATED);
    if (!keepsLifetime) this.guessLifetime(block);
  }

  /** The blocks that summaries list under a virtual number, the last written first, and those in torn logs last. */
  private copiesOf(pointer: number): Witness[] {
    const { index, table } = this.evidence;
    if (!this.copies) {
      this.copies = new Map();
      for (const log of index.allLogs().sort((left, right) => compareLogs(right, left))) {
        for (const block of witnessesOf(log).reverse()) {
          const isSettled = block.ino === DAT_INO || table.flags(block.pointer) & ALLOCATED;
          if (!isSettled && this.evidence.admits(block) && !this.copies.get(block.pointer)?.push(block))
            this.copies.set(block.pointer, [block]);
        }
      }
    }
    const rank = ({ log }: Witness): number => Number(this.evidence.isTorn(log));
    return this.copies.get(pointer)?.sort((left, right) => rank(left) - rank(right)) ?? [];
  }

  /** Virtual numbers are reused, so a copy must be of the age that the entry says. */
  private relocate(pointer: number, takesTorn: boolean): boolean {
    const { table } = this.evidence;
    const start = this.hasSaneLifetime(pointer) ? table.start(pointer) : undefined;
    const isOfAge = ({ cno, log }: Witness): boolean =>
      start === undefined || cno === start || ((cno === 0 || cno >= PATCH_CNO) && log.header.cno >= start);
    const copy = this.copiesOf(pointer).find((block) => isOfAge(block) && !this.taken.has(block.address));
    if (!copy || (!takesTorn && this.evidence.isTorn(copy.log))) return false;
    this.restore(copy);
    return true;
  }

  /** Believes an entry that no summary vouches for, if nothing speaks against it. */
  private keep(pointer: number): boolean {
    const { table, index, geometry, device } = this.evidence;
    const [address, start] = [table.address(pointer), table.start(pointer)];
    const isSane = this.hasSaneLifetime(pointer);
    const log = index.logAround(address);
    const rival = index.at(address);
    // An intact summary may itself have the wrong number, if nothing else agrees with it.
    const isContested = rival
      ? rival.ino === DAT_INO ||
        this.evidence.isLate(rival.log) ||
        (rival.cno !== start && rival.cno !== 0) ||
        table.address(rival.pointer) === address
      : log !== undefined;
    const isPresent =
      geometry.holds(address) && !device.lacks(address * geometry.blockSize, geometry.blockSize);
    if (
      isSane &&
      isPresent &&
      !isContested &&
      !this.taken.has(address) &&
      !isZero(this.evidence.read(address))
    ) {
      this.taken.add(address);
      table.addFlags(pointer, ALLOCATED | UNVOUCHED);
      return true;
    }
    return false;
  }

  private drop(pointer: number): void {
    const { table, findings, lostBlocks, brokenSpans } = this.evidence;
    const [address, start, end] = [table.address(pointer), table.start(pointer), table.end(pointer)];
    const isSane = this.hasSaneLifetime(pointer);
    const mattered = isSane && address !== 0 && end > start;
    if (mattered) brokenSpans.push([start, end]);
    if (isSane) lostBlocks.set(pointer, start);
    if (!mattered) findings.add('dat-bitmap', `virtual block ${pointer} is marked as used, but is in no log`);
    table.free(pointer);
  }
}
