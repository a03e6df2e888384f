// Reads the DAT by its B-tree, or where that is damaged, by the summaries.
import { isZero } from '../../../base/bytes.js';
import { orUndefined } from '../../../base/errors.js';
import type { Pacer } from '../../../base/pacer.js';
import { DAT_INO, Inode } from '../../../format/inode.js';
import { decodeNode, decodeRoot, hasLoneChild, type MapNode } from '../../../format/map-node.js';
import { DatEntry } from '../../../format/records.js';
import { withPauses } from '../../../integrity/read-plan.js';
import { testBit } from '../../../metadata/entry-pool.js';
import { MapWalker, skipWrongLevel } from '../../../metadata/map-walker.js';
import { rawMetadata } from '../../model/anchor.js';
import type { DatCorrections } from '../../model/dat/corrections.js';
import type { Evidence } from '../../model/evidence.js';
import { MAX_ENTRY } from '../../model/limits.js';
import { ReadAhead } from '../../../integrity/read-ahead.js';
import type { SummaryEntry } from '../../model/summary-index.js';
import { type Finding, finding } from '../../problems/finding.js';

/**
 * Whether a block that no checksum covers can be taken for block `key` of the DAT. It can if a summary agrees with one
 * of its entries, or if nothing speaks against any of them.
 */
function looksLikeBlock({ table, index, geometry }: Evidence, key: number, data: Buffer): boolean {
  const { kind, first, end } = table.layout.describe(key);
  if (kind !== 'entries' || isZero(data)) return !isZero(data);
  let isFaultless = true;
  for (let pointer = first; pointer < end; pointer++) {
    const entry = DatEntry.decode(data, table.layout.entryOffset(pointer));
    const listing = entry.block > 0 ? index.at(entry.block) : undefined;
    if (listing?.pointer === pointer && listing.ino !== DAT_INO) return true;
    // Linux's cleaner frees an entry by its bit alone, and leaves the address.
    if ((listing && entry.end === Infinity) || entry.block >= geometry.totalBlocks || entry.start > entry.end)
      isFaultless = false;
  }
  return isFaultless;
}

class DatLoader {
  fault?: Finding;
  private readonly keyLimit: number;
  private readonly ahead: ReadAhead;
  /** The blocks with lower keys have been fetched. */
  private plannedUntil = 0;

  constructor(
    private readonly dat: DatCorrections,
    private readonly evidence: Evidence,
  ) {
    this.ahead = new ReadAhead(evidence.blocks, evidence.integrity.restorer);
    this.keyLimit = evidence.table.layout.entryKey(MAX_ENTRY);
  }

  async walk(root: MapNode, pacer: Pacer): Promise<void> {
    const walker: MapWalker<MapNode> = new MapWalker(root, {
      load: () => this.readNode(walker),
      onFault: skipWrongLevel,
    });
    while (walker.next()) {
      if (walker.index === 0 && pacer.due) await pacer.pause();
      const { pointer, key, level } = walker;
      if (key >= this.plannedUntil && this.evidence.device.isSlow) await this.planFrom(key, pacer);
      const isSound = level === 0 ? this.loadData(walker) : this.enterNode(walker);
      if (!isSound) this.fault ??= finding('dat-map/pointer', { ino: DAT_INO, block: pointer, key });
      pacer.done++;
    }
  }

  /** Whether the first descriptor or bitmap block is missing, or a bitmap marks entries whose block is missing. */
  lacksBlocks(): boolean {
    const { layout, bookkeeping, addresses } = this.evidence.table;
    const lacksEntries = ([key, bitmap]: [number, Buffer]): boolean => {
      const { kind, first, end } = layout.describe(key);
      for (let entry = first; kind === 'bitmap' && entry < end; entry += layout.entriesPerBlock)
        if (!addresses.has(layout.entryKey(entry)) && testBit(bitmap, entry - first) && entry > 0)
          return true;
      return false;
    };
    return ![0, 1].every((key) => bookkeeping.has(key)) || [...bookkeeping].some(lacksEntries);
  }

  /**
   * Loads the newest usable version of each block that the B-tree did not give. Under a stale super root it does so
   * for every block.
   */
  loadFromSummaries(): void {
    const { evidence } = this;
    const { table, index, anchor, integrity } = evidence;
    const loaded = new Set<number>();
    const hasNewer = new Set<number>();
    this.dat.markIncomplete();
    if (anchor.isStale) table.addresses.forEach((_, key) => this.dat.markBlock(key, { isOutdated: true }));
    for (const { key, level, address, log } of index.blocksOf(DAT_INO)) {
      if (level > 0 || key >= this.keyLimit || evidence.isForeign(log) || loaded.has(key)) continue;
      if (!anchor.isStale && table.addresses.has(key)) continue;
      const isLoaded = this.load(key, address, evidence.blocks.read(address), integrity.isGood(log));
      (isLoaded ? loaded : hasNewer).add(key);
      if (!isLoaded) continue;
      const isLatest =
        !hasNewer.has(key) && evidence.isWholeAfter(log.header.cno) && evidence.isCommitted(log);
      this.dat.markBlock(key, { isOutdated: !isLatest });
    }
  }

  private async planFrom(key: number, pacer: Pacer): Promise<void> {
    const { index, anchor, blocks } = this.evidence;
    const fetching = orUndefined(() =>
      rawMetadata(index.reader, anchor.superRoot, 0).dat.fetchFrom(key, blocks),
    );
    this.plannedUntil = (fetching && (await withPauses(fetching, pacer))) ?? Infinity;
  }

  /** What a summary says of the entry's block, if that agrees with the entry. */
  private listingOf({ pointer, key, level }: MapWalker<MapNode>): SummaryEntry | undefined {
    const listing = this.evidence.index.at(pointer);
    const agrees = listing?.ino === DAT_INO && listing.level === level && (level > 0 || listing.key === key);
    return agrees && !this.evidence.isLate(listing.log) ? listing : undefined;
  }

  /**
   * Reads the block of the walker's entry, unless its key or address is impossible or a good log gives it to another
   * owner.
   */
  private read(walker: MapWalker<MapNode>, listing: SummaryEntry | undefined): Buffer | undefined {
    const { index, geometry, integrity } = this.evidence;
    const { pointer: address, key, level } = walker;
    const rival = listing ? undefined : index.logAround(address);
    if (key >= Math.min(walker.entryLimit, this.keyLimit) || !geometry.holds(address)) return undefined;
    if (rival && integrity.isGood(rival)) return undefined;
    return this.ahead.read(address, () =>
      listing && level === 0 ? walker.runLength(listing.log.list.countOwned(address, DAT_INO, key)) : 1,
    );
  }

  private loadData(walker: MapWalker<MapNode>): boolean {
    const { integrity } = this.evidence;
    const listing = this.listingOf(walker);
    const data = this.read(walker, listing);
    if (!data) return false;
    // A seal shows that a block is as it was written, but only a summary that it is this block of the DAT.
    const isVerified = listing
      ? !integrity.reached.has(listing.log.start) || integrity.vouchesFor(listing.log, walker.pointer)
      : this.evidence.matchesOutsideSeal(data, walker.pointer) &&
        looksLikeBlock(this.evidence, walker.key, data);
    return this.load(walker.key, walker.pointer, data, isVerified);
  }

  private readNode(walker: MapWalker<MapNode>): MapNode | undefined {
    const data = this.read(walker, this.listingOf(walker));
    const node = data && orUndefined(() => decodeNode(data));
    return node?.keys[0] === walker.key ? node : undefined;
  }

  private enterNode(walker: MapWalker<MapNode>): boolean {
    const { pointer: block, key, entryLimit } = walker;
    const listing = this.listingOf(walker);
    const child = walker.enter();
    if (!child) return false;
    // The kernel's cleaner looks a node up by the key in its summary, and frees one that is not found there.
    if (listing && (listing.key >= entryLimit || (listing.key < key && key > 0)))
      this.fault ??= finding('dat-map/summary', { ino: DAT_INO, block, key, says: listing.key });
    if (hasLoneChild(child)) this.fault ??= finding('dat-map/lone-child', { ino: DAT_INO, block, key });
    this.dat.loadNode(block);
    return true;
  }

  /** Returns false, and loads nothing, if the block is incomplete or cannot be the DAT's. */
  private load(key: number, address: number, data: Buffer, isVerified: boolean): boolean {
    const { evidence } = this;
    const isUsable =
      evidence.missingBytes(address) === 0 && (isVerified || looksLikeBlock(evidence, key, data));
    if (isUsable) this.dat.loadBlock(key, address, data, { isVerified });
    return isUsable;
  }
}

export async function loadDat(dat: DatCorrections, pacer: Pacer): Promise<void> {
  const { findings, anchor } = dat.evidence;
  const loader = new DatLoader(dat, dat.evidence);
  const root = orUndefined(() => decodeRoot(Inode.fields.map.get(anchor.superRoot.dat, 0)));
  if (root) await loader.walk(root, pacer);
  const fault = loader.fault ?? (loader.lacksBlocks() && finding('dat-map/incomplete', { ino: DAT_INO }));
  if (fault && !anchor.isStale) findings.add(fault);
  if (fault || anchor.isStale) loader.loadFromSummaries();
}
