// Rebuilding a block map from what is left of it, the summaries and older maps. The result says where each part came from.
import { orUndefined } from '../../../base/errors.js';
import { type Inode, isRootMetadata, SECTOR_SIZE } from '../../../format/inode.js';
import { decodeNode, decodeRoot, type MapNode } from '../../../format/map-node.js';
import type { DatCheck } from '../3-dat.js';
import { ALLOCATED, GUESSED, UNVOUCHED } from '../../model/dat-table.js';
import { type Evidence, MAX_ENTRY } from '../../model/evidence.js';
import type { BlockSource } from '../../model/facts.js';
import type { Witness } from '../../model/summary-index.js';
import { useBlocks } from './lifetimes.js';

export interface RebuiltMap {
  blocks: Map<number, BlockSource>;
  /** Keys that are now holes, and keys that have gone back a version. */
  lost: number[];
  older: number[];
  /** Keys whose blocks are the likeliest, but which nothing proves to be right. */
  unproven: number[];
  /** The earliest checkpoint that an older or unproven block is from. */
  asOf: number;
  /** How many nodes the map is known to have had. */
  nodes: number;
}

/** What a rebuild needs of the check of maps. */
interface MapCheck {
  readonly keyLimit: number;
  vouches(pointer: number, ino: number, key: number, level: number): boolean;
  walkLeniently(
    ino: number,
    root: Buffer,
    visit: (pointer: number, key: number, level: number) => void,
  ): number;
}

type Mapped = Pick<Inode, 'map' | 'sectors' | 'size'>;

export class MapRebuild {
  constructor(
    private readonly evidence: Evidence,
    private readonly dat: DatCheck,
    private readonly maps: MapCheck,
  ) {}

  /** The data blocks that the summaries or a claim give to an inode, and that are alive in checkpoint `cno`, by key. */
  liveBlocks(ino: number, cno: number): Map<number, number> {
    const { index, table, claims } = this.evidence;
    const live = new Map<number, number>();
    for (const block of index.blocksOf(ino))
      if (block.level === 0 && block.key < MAX_ENTRY && !live.has(block.key) && this.isAlive(block, cno))
        live.set(block.key, block.pointer);
    for (const [pointer, claim] of claims) {
      const isOwn = claim.ino === ino && claim.level === 0 && this.livesIn(pointer, cno);
      if (isOwn && (!live.has(claim.key) || table.start(pointer) > table.start(live.get(claim.key)!)))
        live.set(claim.key, pointer);
    }
    return live;
  }

  /** Blocks that have lost their summary have no owner, but an older map of the inode may still name them. */
  claimFromOlderMaps(ino: number, older?: { root: Buffer; cno: number }): void {
    const { evidence, maps } = this;
    const { table, claims } = evidence;
    const claimUnder = (node: MapNode | undefined, written: number): void =>
      node?.pointers.forEach((pointer, at) => {
        const isUnowned = table.flags(pointer) & UNVOUCHED && !claims.has(pointer);
        if (!isUnowned || table.start(pointer) > written || node.keys[at]! >= maps.keyLimit) return;
        maps.vouches(pointer, ino, node.keys[at]!, node.level - 1);
        if (node.level > 1)
          claimUnder(
            orUndefined(() => decodeNode(evidence.content(pointer))),
            written,
          );
      });
    if (!evidence.hasUnvouched) return;
    if (older)
      claimUnder(
        orUndefined(() => decodeRoot(older.root)),
        older.cno,
      );
    for (const { level, address, cno } of evidence.index.blocksOf(ino))
      if (level > 0)
        claimUnder(
          orUndefined(() => decodeNode(evidence.read(address))),
          cno,
        );
  }

  /** The result is marked as used. */
  rebuild(ino: number, inode: Mapped, cno: number, prefersSummaries = false): RebuiltMap {
    const { evidence, maps } = this;
    const { table, index, geometry } = evidence;
    evidence.touched.add(ino);
    const blocks = new Map<number, BlockSource>();
    /** What the map says, where no summary agrees. */
    const disputed = new Map<number, number>();
    const nodes = new Set<number>();
    let listed = 0;
    const missingNodes = maps.walkLeniently(ino, inode.map, (pointer, key, level) => {
      listed++;
      const isVouched = maps.vouches(pointer, ino, key, level);
      if (level > 0) nodes.add(pointer);
      else (isVouched ? blocks : disputed).set(key, pointer);
    });
    if (missingNodes > 0) this.claimFromOlderMaps(ino);
    const versions = index.blocksOf(ino);
    const liveNodes = versions.filter(
      (block) => block.level > 0 && this.isAlive(block, cno) && !(table.flags(block.pointer) & GUESSED),
    );
    const known = Math.max(nodes.size, new Set(liveNodes.map(({ pointer }) => pointer)).size);
    const result: RebuiltMap = { blocks, lost: [], older: [], unproven: [], asOf: Infinity, nodes: known };

    const placed = new Set(blocks.values());
    const keyLimit = inode.size > 0 && !isRootMetadata(ino) ? inode.size / geometry.blockSize : Infinity;
    const lastWritten = new Map<number, Witness>();
    for (const block of versions.toReversed())
      if (block.level === 0 && block.cno <= cno) lastWritten.set(block.key, block);
    for (const [key, pointer] of this.liveBlocks(ino, cno)) {
      const isGuess = (table.flags(pointer) & GUESSED) !== 0;
      // A guessed lifetime cannot tell a block that was cut off the file from one that is still in it.
      if (placed.has(pointer) || (isGuess && key >= keyLimit) || (blocks.has(key) && !prefersSummaries))
        continue;
      blocks.set(key, pointer);
      if (isGuess && disputed.has(key) && !prefersSummaries) result.older.push(key);
      else if (
        isGuess &&
        (lastWritten.get(key)?.pointer !== pointer || !evidence.hasAllFilesAfter(table.start(pointer)))
      )
        result.unproven.push(key);
      else continue;
      result.asOf = Math.min(result.asOf, table.start(pointer));
    }

    const kept = new Set(blocks.values());
    const countAgrees = inode.sectors === (listed * geometry.blockSize) / SECTOR_SIZE;
    for (const [key, pointer] of disputed) {
      if (blocks.has(key) || key >= keyLimit) continue;
      const address = this.dat.resolve(pointer, ino);
      const owner = address === 0 ? undefined : index.at(address);
      const isMisfiled =
        owner &&
        countAgrees &&
        table.isSure(pointer) &&
        !(table.flags(pointer) & GUESSED) &&
        (!kept.has(pointer) || owner.key >= keyLimit);
      // The map, its count and the DAT agree, so it is the summary that has the wrong owner. A copy is right either way.
      if (isMisfiled) blocks.set(key, evidence.read(address));
      else if (!kept.has(pointer) && (address === 0 || countAgrees))
        this.replaceLost(versions, key, pointer, result);
      if (isMisfiled && !evidence.trust.isIntact(owner.log)) result.unproven.push(key);
    }
    const named = new Set(disputed.values());
    for (const [key, block] of blocks) {
      if (typeof block !== 'number') continue;
      if (key >= keyLimit && countAgrees && named.has(block)) blocks.delete(key);
      else useBlocks(evidence, block, cno);
    }
    return result;
  }

  private livesIn(pointer: number, cno: number): boolean {
    const { table } = this.evidence;
    return (
      (table.flags(pointer) & ALLOCATED) !== 0 && table.start(pointer) <= cno && table.end(pointer) > cno
    );
  }

  /** A block that a sound DAT lacks was freed. */
  private isAlive(block: Witness, cno: number): boolean {
    const { table, anchor } = this.evidence;
    const { pointer, ino } = block;
    if (!this.evidence.admits(block)) return false;
    const address =
      anchor.isStale || !table.isSure(pointer) ? this.dat.resolve(pointer, ino) : table.address(pointer);
    return address === block.address && this.livesIn(pointer, cno);
  }

  /** Only the version that the lost one replaced will do: an inode number may have been another file's before. */
  private replaceLost(versions: readonly Witness[], key: number, pointer: number, result: RebuiltMap): void {
    const { evidence } = this;
    const { table, lostBlocks } = evidence;
    const older = versions.find(
      (block) =>
        block.key === key &&
        block.level === 0 &&
        table.address(block.pointer) === block.address &&
        table.end(block.pointer) === lostBlocks.get(pointer),
    );
    if (older) result.blocks.set(key, evidence.read(older.address));
    result.asOf = Math.min(result.asOf, older?.cno ?? Infinity);
    (older ? result.older : result.lost).push(key);
  }
}
