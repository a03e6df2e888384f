import { workerData } from 'node:worker_threads';
import { joinExitGate } from '../../../base/threads/exit-gate.js';
import { typeOfMode } from '../../../base/file-mode.js';
import { hostPath, joinPath } from '../../../base/names.js';
import { MIB } from '../../../base/units.js';
import { compileExcludes, excludesEither } from '../../exclude.js';
import { type HostStat, listNames, STAT_WORDS, statFollowing, statLink } from '../stat.js';
import type { ListedDirectory, ListerSetup } from './list-ahead.js';

/** The names of a larger directory would not be wanted, and would take much memory to find that out. */
const MAX_DIRECTORY_BYTES = 4 * MIB;

joinExitGate(workerData);
const { root, globs, port, stats, stop } = workerData as ListerSetup;
const excludes = compileExcludes(globs);
const isWanted = (): boolean => Atomics.load(stop, 0) === 0;
let used = 0;

/** The walk will meet the same error, and report it. */
function unlessFailing<T>(look: (path: string | Buffer) => T, path: string): T | undefined {
  try {
    return look(hostPath(path));
  } catch {
    return undefined;
  }
}

/** PATH_MAX bounds the recursion. `inTree` is the path that globs are matched against. */
function list(path: string, inTree: string, directory: HostStat): void {
  const names = directory.size <= MAX_DIRECTORY_BYTES && unlessFailing(listNames, path);
  if (!names || (used + names.length) * STAT_WORDS > stats.length) return;
  const first = used;
  used += names.length;
  for (let index = names.length - 1; index >= 0 && isWanted(); index--) {
    const child = joinPath(path, names[index]!);
    const childInTree = joinPath(inTree, names[index]!);
    const stat =
      excludes && excludesEither(excludes, childInTree) ? undefined : unlessFailing(statLink, child);
    stat?.copyTo(stats, (first + index) * STAT_WORDS);
    if (stat && typeOfMode(stat.mode) === 'dir' && !excludes?.(childInTree, true))
      list(child, childInTree, stat);
  }
  if (isWanted()) port.postMessage([path, names.join('/'), first] satisfies ListedDirectory);
}

list(root, '/', statFollowing(hostPath(root)));
