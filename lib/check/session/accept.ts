// --accept: the user has checked some files by other means, so their doubts end. Doubts are kept by inode, and a path may
// name another inode in each checkpoint, so it is looked up in all of them.
import { cached } from '../../base/cache.js';
import { LfsError, orUndefined } from '../../base/errors.js';
import { isDotName, splitPath } from '../../base/names.js';
import type { Pacer } from '../../base/pacer.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { DirectoryEntry } from '../../format/directory.js';
import { ROOT_INO } from '../../format/inode.js';
import { type Doubt, DoubtIndex, withoutInodes } from '../../format/own/doubts.js';
import type { Ifile, LiveInode } from '../../metadata/ifile.js';
import { readDoubts } from '../../volume/doubts.js';
import { scanDirectory } from '../../volume/inode-content.js';
import { Volume } from '../../volume/volume.js';

export interface Acceptance {
  /** The doubts that are left. */
  doubts: Doubt[];
  /** The inodes that have lost a doubt. */
  accepted: Set<number>;
}

type Entry = Pick<DirectoryEntry, 'ino' | 'type'>;

/** One version of a directory. */
interface Listing {
  entries: DirectoryEntry[];
  subdirectories: Entry[];
}

function readListing(directory: LiveInode, { space }: Ifile): Listing {
  const all: DirectoryEntry[] = [];
  scanDirectory(directory, space, { entry: (entry) => void all.push(entry), fault: () => {} });
  const entries = all.filter(({ name }) => !isDotName(name));
  return { entries, subdirectories: entries.filter(({ type }) => type === 'dir') };
}

/** The directories of one checkpoint after another. Most are the same in each, and are read only once. */
class Directories {
  private earlier = new Map<string, Listing>();
  private current = new Map<string, Listing>();
  private ifile?: Ifile;

  moveTo(ifile: Ifile | undefined): void {
    [this.ifile, this.earlier, this.current] = [ifile, this.current, new Map()];
  }

  /** Looks up a path. Like the paths in fsck's report, it goes through no symbolic link. */
  find(path: string): Entry | undefined {
    let found: Entry | undefined = { ino: ROOT_INO, type: 'dir' };
    for (const part of splitPath(path))
      found = found && this.listingOf(found.ino)?.entries.find(({ name }) => name === part);
    return found;
  }

  /** The listings of `tops`, and of all directories under them. */
  listingsUnder(tops: readonly Entry[]): Set<Listing> {
    const listings = new Set<Listing>();
    for (const queue = [...tops]; queue.length > 0;) {
      const listing = this.listingOf(queue.pop()!.ino);
      if (!listing || listings.has(listing)) continue;
      listings.add(listing);
      for (const entry of listing.subdirectories) queue.push(entry);
    }
    return listings;
  }

  /** What cannot be read is left out, and so stays in doubt. */
  private listingOf(ino: number): Listing | undefined {
    const inode = orUndefined(() => this.ifile?.find(ino));
    if (inode?.type !== 'dir') return undefined;
    const version = `${ino} ${inode.size} ${inode.map.toString('base64')}`;
    return cached(this.current, version, () => this.earlier.get(version) ?? readListing(inode, this.ifile!));
  }
}

/** The inodes at and under some paths. From one checkpoint to the next, its cost follows the directories and what changes in them. */
class Subtrees {
  private readonly directories = new Directories();
  /** How many names each inode has under the paths. */
  private readonly names = new Map<number, number>();
  private listings = new Set<Listing>();
  private tops: Entry[] = [];

  constructor(private readonly paths: readonly string[]) {}

  readonly has = (ino: number): boolean => this.names.has(ino);

  /** Moves to the next checkpoint, and gives the inodes that have come under the paths or left them. */
  moveTo(ifile: Ifile | undefined): number[] {
    const { directories, names } = this;
    directories.moveTo(ifile);
    const tops = this.paths.flatMap((path) => directories.find(path) ?? []);
    const listings = directories.listingsUnder(tops);
    const changed: number[] = [];
    const count = (entries: readonly Entry[], step: number): void => {
      for (const { ino } of entries) {
        const total = (names.get(ino) ?? 0) + step;
        if (total === 0 || !names.has(ino)) changed.push(ino);
        if (total === 0) names.delete(ino);
        else names.set(ino, total);
      }
    };
    count(tops, 1);
    for (const listing of listings) if (!this.listings.has(listing)) count(listing.entries, 1);
    count(this.tops, -1);
    for (const listing of this.listings) if (!listings.has(listing)) count(listing.entries, -1);
    [this.tops, this.listings] = [tops, listings];
    return changed;
  }
}

/** What is left of one doubt. It is cut into ranges of checkpoints, in each of which the same inodes stay in doubt. */
class Remainder {
  private readonly pieces: Doubt[] = [];
  private open: Doubt[] = [];
  private shape?: string;

  constructor(private readonly doubt: Doubt) {}

  /**
   * Is called for the doubt's first checkpoint, and then in ascending order for each in which something may have
   * changed.
   */
  visit(cno: number, isAccepted: (ino: number) => boolean): void {
    const { doubt } = this;
    const left = withoutInodes(doubt, isAccepted);
    const shape = left.map(({ ino, count }) => `${ino}+${count}`).join();
    if (shape === this.shape) return;
    for (const piece of this.open) piece.until = cno;
    this.open = left.map((piece) => ({ ...piece, from: this.shape === undefined ? doubt.from : cno }));
    this.pieces.push(...this.open);
    this.shape = shape;
  }

  get result(): Doubt[] {
    return this.shape === undefined ? [this.doubt] : this.pieces;
  }
}

/**
 * Throws for a path that no checkpoint has. It runs before the check, so that a typing error need not wait for that. A
 * volume that does not open passes.
 */
export function checkPathsExist(device: BlockDevice, paths: readonly string[], seals?: string): void {
  const directories = new Directories();
  const missing = orUndefined(() => {
    const { metadata } = Volume.open(device, { seals });
    let left = paths;
    for (const { cno } of [...metadata.cpfile.range(1, metadata.cno + 1)].reverse()) {
      if (left.length === 0) break;
      directories.moveTo(metadata.ifile(cno));
      left = left.filter((path) => !directories.find(path));
    }
    return left[0];
  });
  if (missing === undefined) return;
  throw new LfsError(
    'invalid-argument',
    `no checkpoint has ${missing}`,
    'Give the path within the volume, with its real bytes where a report shows escapes. If the volume is damaged, repair it first.',
  );
}

/** Works out which doubts are left once `paths` are accepted. It writes nothing. */
export async function planAcceptance(
  volume: Volume,
  paths: readonly string[],
  pacer: Pacer,
): Promise<Acceptance> {
  const { metadata } = volume;
  const { doubts } = readDoubts(metadata);
  const remainders = new Map(doubts.map((doubt) => [doubt, new Remainder(doubt)]));
  const [index, waiting] = [new DoubtIndex(doubts), doubts.toSorted((left, right) => right.from - left.from)];
  const isEverything = paths.some((path) => splitPath(path).length === 0);
  const [accepted, subtrees] = [new Set<number>(), new Subtrees(paths)];
  const isAccepted = (ino: number): boolean => isEverything || subtrees.has(ino);
  const checkpoints = doubts.length > 0 ? metadata.cpfile.range(waiting.at(-1)!.from, metadata.cno + 1) : [];
  for (const { cno } of checkpoints) {
    const changed = isEverything ? [] : subtrees.moveTo(orUndefined(() => metadata.ifile(cno)));
    const concerned = new Set(changed.flatMap((ino) => index.about(ino)));
    while (waiting.length > 0 && waiting.at(-1)!.from <= cno) concerned.add(waiting.pop()!);
    for (const doubt of concerned) {
      if (cno < doubt.from || cno >= doubt.until) continue;
      remainders.get(doubt)!.visit(cno, isAccepted);
      for (let ino = doubt.ino; ino < doubt.ino + (doubt.count ?? 1); ino++)
        if (isAccepted(ino)) accepted.add(ino);
    }
    if (pacer.due) await pacer.pause();
  }
  return { doubts: [...remainders.values()].flatMap(({ result }) => result), accepted };
}
