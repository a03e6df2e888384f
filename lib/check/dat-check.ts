// Pass 3: the DAT, against the summaries.
import { isZero } from '../base/bytes.js';
import { orUndefined } from '../base/errors.js';
import { DAT_INO, Inode, isRootMetadata } from '../format/inode.js';
import { decodeNode, decodeRoot, type MapNode } from '../format/map-node.js';
import { bitRun, testBit } from '../metadata/entry-pool.js';
import { ALLOCATED, CURRENT, GUESSED, UNVOUCHED } from './dat-table.js';
import { type Evidence, MAX_ENTRY, PATCH_CNO } from './evidence.js';
import { compareLogs, type IndexedLog, type Witness, witnessesOf } from './summary-index.js';

export function isSaneMetadataInode(raw: Buffer): boolean {
  const { mode, links, sectors, ctimeNsec, mtimeNsec } = Inode.decode(raw);
  return mode >> 12 === 0o10 && links > 0 && sectors < MAX_ENTRY && ctimeNsec < 1e9 && mtimeNsec < 1e9;
}

export class DatCheck {
  /** The addresses of unvouched blocks, so that no two entries keep the same one. */
  private readonly taken = new Set<number>();
  /** How many blocks of each log the DAT had right from the start. */
  private readonly agreed = new Map<IndexedLog, number>();
  private copies?: Map<number, Witness[]>;

  constructor(private readonly evidence: Evidence) {}

  run(): void {
    this.loadMap();
    const { table, findings } = this.evidence;
    const doubtful: number[] = [];
    for (const { first, end } of table.pages.values()) {
      const bitmap = table.bookkeeping.get(table.layout.bitmapKey(table.layout.groupOf(first)));
      for (let pointer = Math.max(1, first), count; pointer < end; pointer += count) {
        const bit = pointer % table.layout.entriesPerGroup;
        const isMarked = bitmap !== undefined && testBit(bitmap, bit);
        const stretch = table.stretch(pointer, end - pointer);
        count = bitmap ? bitRun(bitmap, bit, isMarked, stretch.count) : stretch.count;
        // A current entry that is marked free would be handed out twice.
        if (!isMarked && (stretch.address === 0 || stretch.end !== Infinity)) continue;
        for (let done = 0; done < count;) {
          const accepted =
            stretch.address === 0 ? 0 : this.accept(pointer + done, stretch.address + done, count - done);
          if (accepted === 0) doubtful.push(pointer + done);
          done += Math.max(1, accepted);
        }
      }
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

  /** A guessed lifetime ends where the next version of the same block begins. */
  refineGuesses(): void {
    const { table, index } = this.evidence;
    const inodes = new Set<number>();
    table.forEachAllocated(
      (pointer) => inodes.add(index.at(table.address(pointer))!.ino),
      (flags) => (flags & (GUESSED | UNVOUCHED)) === GUESSED,
    );
    for (const ino of inodes) {
      const successors = new Map<number, Witness>();
      for (const block of index.blocksOf(ino)) {
        if (
          block.level > 0 ||
          block.cno >= PATCH_CNO ||
          !this.evidence.admits(block) ||
          table.address(block.pointer) !== block.address
        )
          continue;
        const successor = successors.get(block.key);
        successors.set(block.key, block);
        if (successor && table.flags(block.pointer) & GUESSED) {
          table.update(block.pointer, {
            end: Math.max(table.start(block.pointer), Math.min(successor.cno, this.evidence.cno)),
          });
        }
      }
    }
  }

  /** Makes the lifetimes of `count` blocks cover checkpoint `cno`, which uses them. */
  use(first: number, cno: number, count = 1): void {
    const { table, findings } = this.evidence;
    const isNewest = cno === this.evidence.cno;
    for (let pointer = first, step; pointer < first + count; pointer += step) {
      const { flags, start, end, count: alike } = table.stretch(pointer, first + count - pointer);
      const isCovered = start <= cno && (isNewest ? end === Infinity : end > cno);
      step = isCovered ? alike : 1;
      if (isNewest) table.addFlags(pointer, CURRENT, step);
      if (isCovered) continue;
      if (!(flags & GUESSED))
        findings.add(
          'dat-lifetime',
          `checkpoint ${cno} uses virtual block ${pointer}, which lives in [${start}, ${end})`,
        );
      table.update(pointer, {
        start: Math.min(start, cno),
        end: isNewest ? Infinity : Math.max(end, cno + 1),
      });
    }
  }

  /** After the trees: what is current but was not met in the newest one has died. */
  endLeaks(): void {
    const { table, index, findings, touched, cno, anchor } = this.evidence;
    table.forEachAllocated(
      (pointer, flags) => {
        if (
          flags & UNVOUCHED &&
          !this.evidence.claims.has(pointer) &&
          table.end(pointer) > table.start(pointer)
        ) {
          this.evidence.brokenSpans.push([table.start(pointer), table.end(pointer)]);
        }
        const [start, end] = [table.start(pointer), table.end(pointer)];
        if (end !== Infinity && end <= cno + 1 && start <= cno) return;
        const ino = index.at(table.address(pointer))?.ino ?? this.evidence.claims.get(pointer)?.ino;
        const isExpected = flags & GUESSED || anchor.isStale || ino === undefined || touched.has(ino);
        if (!isExpected)
          findings.add(
            'dat-leak',
            `virtual block ${pointer}, of inode ${ino}, is current but nothing uses it`,
          );
        const from = Math.min(start, cno);
        table.update(pointer, {
          start: from,
          end: ino !== undefined && isRootMetadata(ino) ? from : cno + 1,
        });
      },
      (flags) => !(flags & CURRENT),
    );
  }

  /** The kernel's cleaner stops for good at a live node that it cannot parse, so those that were replaced must be dead. */
  buryBadNodes(): void {
    const { table, index, touched, claims, buriedSpans } = this.evidence;
    const listed = [...touched]
      .flatMap((ino) => index.blocksOf(ino))
      .filter(({ pointer, address }) => table.address(pointer) === address);
    for (const { pointer, level } of [
      ...listed,
      ...[...claims].map(([pointer, { level }]) => ({ pointer, level })),
    ]) {
      const [start, end] = [table.start(pointer), table.end(pointer)];
      if (level === 0 || !(table.flags(pointer) & ALLOCATED) || end <= start) continue;
      if (orUndefined(() => decodeNode(this.evidence.read(table.address(pointer))))) continue;
      buriedSpans.push([start, end]);
      table.update(pointer, { end: start });
    }
  }

  private loadMap(): void {
    const { table, index, findings, anchor, geometry, datNodes } = this.evidence;
    let fault: string | undefined;
    const isOurs = (address: number, key: number, level: number): boolean => {
      const witness = index.at(address);
      if (witness)
        return (
          witness.ino === DAT_INO &&
          witness.level === level &&
          (level > 0 || witness.key === key) &&
          !this.evidence.isLate(witness.log)
        );
      return geometry.holds(address) && !index.logAround(address) && !isZero(this.evidence.read(address));
    };
    const walk = (node: MapNode, high: number): void => {
      node.pointers.forEach((address, at) => {
        const [key, level] = [node.keys[at]!, node.level - 1];
        const data =
          key < high && key < MAX_ENTRY && isOurs(address, key, level)
            ? this.evidence.peek(address)
            : undefined;
        const child = data && level > 0 ? orUndefined(() => decodeNode(data)) : undefined;
        if (data && level === 0) return table.load(key, address, data);
        if (child?.level !== level || child.keys[0] !== key)
          return void (fault ??= `it has a bad pointer for key ${key}`);
        datNodes.push(address);
        walk(child, Math.min(high, node.keys[at + 1] ?? high));
      });
    };
    const root = orUndefined(() => decodeRoot(Inode.fields.map.get(anchor.superRoot.dat, 0)));
    if (root) walk(root, Infinity);
    const lacksEntries = (): boolean =>
      [...table.bookkeeping].some(([key, bitmap]) => {
        const { kind, first, end } = table.layout.describe(key);
        const step = table.layout.entriesPerBlock;
        for (let entry = first; kind === 'bitmap' && entry < end; entry += step) {
          if (!table.pages.has(table.layout.entryKey(entry)) && testBit(bitmap, entry - first) && entry > 0)
            return true;
        }
        return false;
      });
    if (!fault && (![0, 1].every((key) => table.bookkeeping.has(key)) || lacksEntries()))
      fault = 'it lacks blocks';
    if (fault && !anchor.isStale) findings.add('dat-map', `the B-tree of the DAT is damaged: ${fault}`);
    if (!fault && !anchor.isStale) return;

    const seen = new Set<number>();
    for (const block of index.blocksOf(DAT_INO)) {
      if (block.level > 0 || block.key >= MAX_ENTRY || this.evidence.isLate(block.log) || seen.has(block.key))
        continue;
      seen.add(block.key);
      if (anchor.isStale || !table.addresses.has(block.key))
        table.load(block.key, block.address, this.evidence.read(block.address));
    }
  }

  private hasSaneLifetime(pointer: number): boolean {
    const { table, cno } = this.evidence;
    const { start, end } = table.stretch(pointer, 1);
    return start >= 1 && start <= cno && start <= end && (end === Infinity || end <= cno);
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
