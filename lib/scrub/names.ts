// From the inodes that have damaged blocks to their paths, in the newest checkpoint and in each snapshot.
import { cached } from '../base/cache.js';
import { attempt, LfsError, orUndefined } from '../base/errors.js';
import { appendTo } from '../base/multimap.js';
import { isPlainName, joinPath, splitPath } from '../base/names.js';
import type { Pacer } from '../base/pacer.js';
import type { DirectoryEntry } from '../format/directory.js';
import { ROOT_INO } from '../format/inode.js';
import type { Ifile } from '../metadata/ifile.js';
import { Catalog } from '../volume/catalog.js';
import { scanDirectory } from '../volume/inode-content.js';
import type { VolumeState } from '../volume/state.js';
import type { RotState } from './examine.js';
import { hasDamageIn, type Owner } from './owners.js';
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

/** As many as can be read. The directory may be among what has rotted. */
function entriesOf(ifile: Ifile, ino: number): DirectoryEntry[] {
  const entries: DirectoryEntry[] = [];
  const inode = orUndefined(() => ifile.find(ino));
  if (inode?.type === 'dir')
    scanDirectory(inode, ifile.space, { entry: (entry) => void entries.push(entry), fault: () => {} });
  return entries.filter(({ name }) => isPlainName(name));
}

/** An inode that has rotted does not say how many names it has, so the whole tree is searched for those. */
function namesExpected(ifile: Ifile, ino: number): number {
  const inode = orUndefined(() => ifile.find(ino));
  return inode?.type === 'dir' ? 1 : (inode?.links ?? Infinity);
}

/** It goes by the entries alone, so damage costs only the names that lie in it or below it. */
function search(ifile: Ifile, inos: readonly number[]): Map<number, string[]> {
  const found = new Map([[ROOT_INO, ['/']]]);
  const sought = new Map(inos.map((ino) => [ino, namesExpected(ifile, ino)]));
  sought.delete(ROOT_INO);
  const queue = new Map([[ROOT_INO, '/']]);
  for (const [directory, path] of queue) {
    if (sought.size === 0) break;
    for (const { name, ino, type } of entriesOf(ifile, directory)) {
      if ((type ?? 'dir') === 'dir') cached(queue, ino, () => joinPath(path, name));
      if (!sought.has(ino)) continue;
      appendTo(found, ino, joinPath(path, name));
      if (found.get(ino)!.length >= sought.get(ino)!) sought.delete(ino);
    }
  }
  return found;
}

class PathCache {
  /** The paths that each inode had in the checkpoint before. Trying those spares a search of the whole tree. */
  private readonly known = new Map<number, string[]>();

  /** An inode that is in use, and whose name cannot be found, is called by its number. */
  pathsOf(ifile: Ifile, inos: Iterable<number>): Map<number, string[]> {
    const directories = new Map<number, Map<string, number>>();
    const list = (directory: number): Map<string, number> =>
      new Map(entriesOf(ifile, directory).map(({ name, ino }) => [name, ino]));
    const lookUp = (directory: number | undefined, name: string): number | undefined =>
      directory === undefined ? undefined : cached(directories, directory, () => list(directory)).get(name);
    const isUnchanged = (ino: number): boolean => {
      const paths = this.known.get(ino) ?? [];
      const leadsThere = (path: string): boolean => splitPath(path).reduce(lookUp, ROOT_INO) === ino;
      return paths.length === namesExpected(ifile, ino) && paths.every(leadsThere);
    };
    // The bitmap may have rotted as well as the inode, so the word of either will do.
    const isInUse = (ino: number): boolean =>
      orUndefined(() => ifile.pool.isAllocated(ino) || ifile.find(ino) !== undefined) ?? true;
    const inUse = [...inos].filter(isInUse);
    const changed = inUse.filter((ino) => !isUnchanged(ino));
    const found = search(ifile, changed);
    for (const ino of changed) this.known.set(ino, found.get(ino) ?? []);
    return new Map(
      inUse.map((ino) => [ino, this.known.get(ino)!.length > 0 ? this.known.get(ino)! : [`<inode ${ino}>`]]),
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
    const name = (volume: VolumeState): [string, RotState][] => {
      const { metadata } = volume;
      const cno = snapshot ?? metadata.cno;
      const states = new Map<number, RotState>();
      for (const owner of owners)
        if (hasDamageIn(volume, owner, cno)) states.set(owner.ino, worse(states.get(owner.ino), owner.state));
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
