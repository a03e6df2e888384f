// From the inodes that have damaged blocks to their paths, in the newest checkpoint and in each snapshot.
import { cached } from '../base/cache.js';
import { attempt, LfsError, orUndefined } from '../base/errors.js';
import { splitPath } from '../base/names.js';
import type { Pacer } from '../base/pacer.js';
import { ROOT_INO } from '../format/inode.js';
import type { Ifile, LiveInode } from '../metadata/ifile.js';
import { entriesOf, PathFinder } from '../snapshot/paths.js';
import { Catalog } from '../volume/catalog.js';
import type { VolumeState } from '../volume/state.js';
import type { RotState } from './examine.js';
import { livesIn, type Owner } from './owners.js';
import type { Subject } from './subject.js';

export interface RottenFile {
  path: string;
  /** The worst among its blocks. */
  state: RotState;
  /** Whether the newest state of the volume has the block. */
  isCurrent: boolean;
  /** The snapshots that have it under this path. */
  checkpoints: number[];
}

export type RottenOwner = Owner & { state: RotState };

/** From the least bad. */
const ORDER: RotState[] = ['mended', 'mendable', 'doubtful', 'wrong'];

const worse = (left: RotState | undefined, right: RotState): RotState =>
  left && ORDER.indexOf(left) > ORDER.indexOf(right) ? left : right;

class PathCache {
  /** The paths that each inode had in the checkpoint before. Trying those spares a search of the whole tree. */
  private readonly known = new Map<number, string[]>();

  /** An inode whose name cannot be found is called by its number. */
  pathsOf(ifile: Ifile, inos: Iterable<number>): Map<number, string[]> {
    const directories = new Map<number, Map<string, number>>();
    const lookUp = (directory: number | undefined, name: string): number | undefined =>
      directory === undefined || ifile.find(directory)?.type !== 'dir'
        ? undefined
        : cached(
            directories,
            directory,
            () => new Map(entriesOf(ifile.get(directory), ifile).map((entry) => [entry.name, entry.ino])),
          ).get(name);
    const isUnchanged = ({ ino, type, links }: LiveInode): boolean => {
      const paths = this.known.get(ino) ?? [];
      const leadsThere = (path: string): boolean => splitPath(path).reduce(lookUp, ROOT_INO) === ino;
      return (
        paths.length === (type === 'dir' ? 1 : links) && (orUndefined(() => paths.every(leadsThere)) ?? false)
      );
    };
    const inodes = [...inos].flatMap((ino) => ifile.find(ino) ?? []);
    const changed = inodes.filter((inode) => !isUnchanged(inode));
    const finder = new PathFinder(ifile);
    // One damaged directory must not cost the other directories their names.
    const groups = [
      changed.filter(({ type }) => type !== 'dir'),
      ...changed.flatMap((inode) => (inode.type === 'dir' ? [[inode]] : [])),
    ];
    for (const group of groups) {
      const found = orUndefined(() => finder.names(group));
      for (const { ino } of group) this.known.set(ino, found?.get(ino) ?? []);
    }
    return new Map(
      inodes.map(({ ino }) => [
        ino,
        this.known.get(ino)!.length > 0 ? this.known.get(ino)! : [`<inode ${ino}>`],
      ]),
    );
  }
}

/** `warn` hears of each checkpoint whose files cannot be named. */
export async function nameFiles(
  subject: Subject,
  owners: readonly RottenOwner[],
  pacer: Pacer,
  warn: (message: string) => void,
): Promise<RottenFile[]> {
  const files = new Map<string, RottenFile>();
  const paths = new PathCache();
  const listSnapshots = ({ metadata }: VolumeState): number[] =>
    new Catalog(metadata, () => {}).snapshots().map(({ cno }) => cno);
  const snapshots = owners.length > 0 ? attempt(() => subject.read(listSnapshots)) : [];
  if (snapshots instanceof LfsError) warn(`the files of the snapshots cannot be named: ${snapshots.message}`);

  for (const snapshot of [undefined, ...(snapshots instanceof LfsError ? [] : snapshots.reverse())]) {
    const name = ({ metadata }: VolumeState): [string, RotState][] => {
      const cno = snapshot ?? metadata.cno;
      const states = new Map<number, RotState>();
      for (const owner of owners)
        if (livesIn(owner, cno)) states.set(owner.ino, worse(states.get(owner.ino), owner.state));
      // A snapshot may have been released and cleaned away meanwhile.
      if (states.size === 0 || !metadata.cpfile.find(cno)) return [];
      return [...paths.pathsOf(metadata.ifile(cno), states.keys())].flatMap(([ino, found]) =>
        found.map((path): [string, RotState] => [path, states.get(ino)!]),
      );
    };
    const named = attempt(() => subject.read(name));
    if (named instanceof LfsError)
      warn(
        `the files of ${snapshot ? `snapshot ${snapshot}` : 'the newest checkpoint'} cannot be named: ${named.message}`,
      );
    for (const [path, state] of named instanceof LfsError ? [] : named) {
      const file = cached(files, `${state} ${path}`, () => ({
        path,
        state,
        isCurrent: false,
        checkpoints: [] as number[],
      }));
      if (snapshot === undefined) file.isCurrent = true;
      else file.checkpoints.unshift(snapshot);
    }
    if (pacer.due) await pacer.pause();
  }
  return [...files.values()].sort((left, right) =>
    left.path < right.path ? -1 : Number(left.path > right.path),
  );
}
