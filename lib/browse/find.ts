// Every path that a volume has had. It reads the directories of the oldest checkpoint, and from then on only what changed.
import { attempt, corrupt, orUndefined } from '../base/errors.js';
import type { FileType } from '../base/file-mode.js';
import { isDotName, joinPath } from '../base/names.js';
import { Pacer, type TaskOptions } from '../base/pacer.js';
import type { Ifile, LiveInode } from '../metadata/ifile.js';
import { ROOT_INO } from '../format/inode.js';
import { isSameFile } from '../snapshot/compare.js';
import { compareCheckpoints, type Link } from '../snapshot/entry-changes.js';
import { entriesOf, PathFinder } from '../snapshot/paths.js';
import { compileSearch, type PathFilter } from '../tree/filter/exclude.js';
import { byName, type SkippedEntry, type TreeNode } from '../tree/tree-node.js';
import { walk } from '../tree/walk.js';
import { unlessRemoved } from '../volume/mounted/removals.js';
import type { Volume } from '../volume/volume.js';

export interface FoundPath {
  path: string;
  /** As in `last`. */
  type: FileType;
  /** The oldest and the newest checkpoint that have it. Some between them may not. */
  first: number;
  last: number;
  /** Whether the newest checkpoint lacks it. */
  deleted: boolean;
}

export interface FindResult {
  /** By path. */
  found: FoundPath[];
  /** What could not be searched. */
  skipped: SkippedEntry[];
}

type Matches = Map<string, FileType>;

class Search {
  readonly skipped: SkippedEntry[] = [];
  /** Where each directory was when it was last gathered, which it is again whenever it or a parent moves. */
  private readonly directories = new Map<number, string>();

  constructor(private readonly matches: PathFilter) {}

  /** Adds what matches at `path` and under it. With `cno`, a directory that cannot be read is listed, and not thrown. */
  gather(
    into: Matches,
    ifile: Ifile,
    path: string,
    top: Pick<LiveInode, 'ino' | 'type'>,
    cno?: number,
  ): void {
    const seen = new Set<number>();
    for (const pending = [{ path, ...top }]; pending.length > 0;) {
      const { path: at, ino, type } = pending.pop()!;
      if (at !== '/' && this.matches(at, type === 'dir')) into.set(at, type);
      if (type !== 'dir') continue;
      this.directories.set(ino, at);
      const failure = attempt(() => {
        if (seen.has(ino)) throw corrupt('this directory has more than one name');
        seen.add(ino);
        for (const entry of entriesOf(ifile.get(ino), ifile))
          if (!isDotName(entry.name))
            pending.push({
              path: joinPath(at, entry.name),
              ino: entry.ino,
              type: entry.type ?? ifile.get(entry.ino).type,
            });
      });
      if (failure && cno === undefined) throw failure;
      if (failure) this.skipped.push({ path: at, reason: `in checkpoint ${cno}, ${failure.message}` });
    }
  }

  /** Undefined if a checkpoint is deleted while `read` runs. What it had noted by then is forgotten. */
  unlessRemoved<T>(volume: Volume, read: () => T): T | undefined {
    const skipped = this.skipped.length;
    const result = unlessRemoved(volume, read);
    if (result !== undefined) return result;
    this.skipped.length = skipped;
    this.directories.clear();
    return undefined;
  }

  /** What is in a directory that only one side has comes with that directory. */
  changes(old: Ifile, current: Ifile): [gone: Matches, come: Matches] {
    const { unlinked, linked } = compareCheckpoints(old, current);
    const keepsDirectories = [...unlinked, ...linked].every(({ inode }) => inode.type !== 'dir');
    const under = (links: Link[], here: Ifile, there: Ifile): Matches => {
      const [found, paths] = [new Map<string, FileType>(), new PathFinder(here)];
      const pathOf = (ino: number): string =>
        (keepsDirectories && this.directories.get(ino)) || paths.directory(ino);
      for (const { directory, name, inode } of links)
        if (directory.ino === ROOT_INO || isSameFile(directory, there.find(directory.ino)))
          this.gather(found, here, joinPath(pathOf(directory.ino), name), inode);
      return found;
    };
    return [under(unlinked, old, current), under(linked, current, old)];
  }
}

const inOrder = (found: Iterable<FoundPath>): FoundPath[] =>
  [...found].sort((left, right) => byName({ name: left.path }, { name: right.path }));

/** `glob` is a pattern as `sync` takes them for excluding. */
export function find(volume: Volume, glob: string, options: TaskOptions = {}): Promise<FindResult> {
  return searchCheckpoints(volume, glob, options).finally(() => volume.verifyUndisturbed());
}

async function searchCheckpoints(volume: Volume, glob: string, options: TaskOptions): Promise<FindResult> {
  const [search, pacer] = [new Search(compileSearch(glob)), new Pacer(options)];
  const found = new Map<string, FoundPath>();
  const checkpoints = volume.checkpoints();
  let previous: { cno: number; ifile: Ifile } | undefined;
  pacer.begin('checkpoints', checkpoints.length);
  for (const { cno } of checkpoints) {
    const read = (old: Ifile | undefined): { ifile: Ifile; changes: [Matches, Matches] } | undefined =>
      search.unlessRemoved(volume, () => {
        const ifile = volume.metadata.ifile(cno);
        const changes = old && orUndefined(() => search.changes(old, ifile));
        if (changes) return { ifile, changes };
        const [present, all] = [
          [...found.values()].filter(({ deleted }) => !deleted),
          new Map<string, FileType>(),
        ];
        ifile.expectWalk(ROOT_INO, 'names');
        search.gather(all, ifile, '/', { ino: ROOT_INO, type: 'dir' }, cno);
        return { ifile, changes: [new Map(present.map(({ path, type }) => [path, type])), all] };
      });
    // The cleaner of a mounted volume may have deleted the checkpoint before this one, or this one too.
    const { ifile, changes } = read(previous?.ifile) ?? read(undefined) ?? {};
    pacer.done++;
    if (pacer.due) await pacer.pause();
    if (!ifile || !changes) continue;
    for (const path of changes[0].keys()) {
      const known = found.get(path);
      if (known && !known.deleted) Object.assign(known, { deleted: true, last: previous!.cno });
    }
    for (const [path, type] of changes[1])
      found.set(path, { path, type, first: found.get(path)?.first ?? cno, last: cno, deleted: false });
    previous = { cno, ifile };
  }
  for (const known of found.values()) if (!known.deleted) known.last = previous!.cno;
  return { found: inOrder(found.values()), skipped: search.skipped };
}

/** For a volume that keeps no history. */
export function findInTree(root: TreeNode, glob: string, cno: number): FindResult {
  const [matches, result]: [PathFilter, FindResult] = [compileSearch(glob), { found: [], skipped: [] }];
  for (const step of walk(root)) {
    if (step.kind === 'error') result.skipped.push({ path: step.path, reason: step.error.message });
    else if (step.kind !== 'leave' && matches(step.path, step.node.type === 'dir'))
      result.found.push({ path: step.path, type: step.node.type, first: cno, last: cno, deleted: false });
  }
  return { ...result, found: inOrder(result.found) };
}
