// Snapshots differ little from each other. Given one tree that is sound, the next is sound if its differences are.
import { MAX_LINKS, ROOT_INO } from '../../../format/inode.js';
import { isOwnInode, OWN_INODES } from '../../../format/own-inodes.js';
import { flipBits } from '../../../metadata/entry-pool.js';
import { bitmapOf, correctBookkeeping } from '../../model/bookkeeping.js';
import type { Facts } from '../../model/facts.js';
import type { IfileCheck } from './ifile-check.js';
import type { Totals } from '../../model/diagnosis.js';

/** What a checkpoint should say of its tree, whose inodes have `blocks` between them. */
export function totalsOf(
  ifile: IfileCheck,
  inodes: number,
  has: (ino: number) => boolean,
  blocks: number,
): Totals {
  return { inodes: inodes - OWN_INODES.filter(has).length, blocks: blocks + (ifile.file.count ?? 0) };
}

/** In a sound tree. Undefined where the link count does not tell. */
function namesOf(facts: Facts | undefined): number | undefined {
  if (!facts || facts.ino === ROOT_INO || isOwnInode(facts.ino)) return 0;
  if (facts.links === 0 || facts.links === MAX_LINKS) return undefined;
  return facts.type === 'dir' ? 1 : facts.links;
}

/** How often the directories among `inodes` name each inode. */
function countNames(inodes: Iterable<Facts>): Map<number, number> {
  const counts = new Map<number, number>();
  for (const { listing } of inodes)
    for (const ino of listing?.entries.inos ?? []) counts.set(ino, (counts.get(ino) ?? 0) + 1);
  return counts;
}

export class SoundTree {
  private readonly bitmaps: Map<number, Buffer>;
  private inodes: number;
  private blocks: number;

  /** `ifile` is that of a tree which has passed the full check. */
  constructor(private ifile: IfileCheck) {
    const { bitmaps, size, blocks } = ifile.inodes;
    this.bitmaps = new Map([...bitmaps].map(([group, bitmap]) => [group, Buffer.from(bitmap)]));
    this.inodes = size;
    this.blocks = blocks;
  }

  /**
   * Becomes the tree of `next`, whose inodes are each sound, and gives its totals. Undefined leaves this spent,
   * and means only that the full check must decide.
   */
  advanceTo(next: IfileCheck): Totals | undefined {
    const before = new Map(this.ifile.inodesNotSharedWith(next).map((facts) => [facts.ino, facts]));
    const after = next.inodesNotSharedWith(this.ifile);
    this.ifile = next;
    for (const facts of before.values()) this.toggle(facts, false);
    for (const facts of after) this.toggle(facts, true);
    const reached = new Set([ROOT_INO]);
    const isSound =
      next.junk.size + next.typeless.size === 0 &&
      this.ifile.find(ROOT_INO)?.listing?.parent === ROOT_INO &&
      this.namesAddUp(before, after) &&
      after.every(
        (facts) => !facts.listing || (this.listsRightly(facts) && this.reachesRoot(facts, reached)),
      ) &&
      correctBookkeeping(next.layout, this.bitmaps, next.bookkeeping).size === 0;
    return isSound
      ? totalsOf(next, this.inodes, (ino) => next.find(ino) !== undefined, this.blocks)
      : undefined;
  }

  private toggle(facts: Facts, isPresent: boolean): void {
    const { ino, blocks } = facts;
    const { layout } = this.ifile;
    this.inodes += isPresent ? 1 : -1;
    this.blocks += isPresent ? blocks : -blocks;
    // These are marked whether or not they exist.
    if (ino === ROOT_INO || isOwnInode(ino)) return;
    flipBits(bitmapOf(layout, this.bitmaps, ino), ino % layout.entriesPerGroup, 1);
  }

  /** Each inode concerned must have the names that it claims, and those in unchanged directories must still fit it. */
  private namesAddUp(before: Map<number, Facts>, after: Facts[]): boolean {
    const [gone, come] = [countNames(before.values()), countNames(after)];
    const renewed = new Set(after.map(({ ino }) => ino));
    for (const ino of new Set([...before.keys(), ...renewed, ...gone.keys(), ...come.keys()])) {
      const now = this.ifile.find(ino);
      const old = before.get(ino) ?? (renewed.has(ino) ? undefined : now);
      const unchanged = (namesOf(old) ?? NaN) - (gone.get(ino) ?? 0);
      if (unchanged + (come.get(ino) ?? 0) !== namesOf(now)) return false;
      if (unchanged > 0 && (old!.type !== now!.type || old!.listing?.parent !== now!.listing?.parent))
        return false;
    }
    return true;
  }

  private listsRightly({ ino, links, listing }: Facts): boolean {
    let subdirectories = 0;
    const { inos, types } = listing!.entries;
    for (let at = 0; at < inos.length; at++) {
      const child = this.ifile.find(inos[at]!);
      if (!child || child.type !== types[at] || (child.listing && child.listing.parent !== ino)) return false;
      if (child.listing) subdirectories++;
    }
    return links === 2 + subdirectories;
  }

  /** `reached` gathers the directories that are known to. */
  private reachesRoot(directory: Facts, reached: Set<number>): boolean {
    const climbed = new Set<number>();
    for (
      let ino: number | undefined = directory.ino;
      !reached.has(ino!);
      ino = this.ifile.find(ino)?.listing?.parent
    ) {
      if (ino === undefined || climbed.has(ino)) return false;
      climbed.add(ino);
    }
    for (const ino of climbed) reached.add(ino);
    return true;
  }
}
