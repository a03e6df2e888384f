// The rules of rsync's --exclude. docs/snapshots.md describes them.
import { LfsError } from '../../base/errors.js';
import { encodeName, nameLength } from '../../base/names.js';
import { compileWildcards } from './wildcards.js';
import { textLines } from '../../base/text-file.js';
import type { TreeNode } from '../tree-node.js';
import type { Pruning } from './pruning.js';

/** What to take of a source. */
export interface FilterOptions extends Pruning {
  /** Globs, as rsync reads them. The first that matches decides, and "+ " before one makes it an exception. */
  exclude?: readonly string[];
  /** False leaves out extended attributes, ACLs and capabilities. */
  xattrs?: boolean;
}

/** `path` starts with a slash, which stands for the top of the source. */
export type PathFilter = (path: string, isDirectory: boolean) => boolean;

const asBytes = (text: string): string =>
  nameLength(text) === text.length && !/[\udc80-\udcff]/.test(text)
    ? text
    : encodeName(text).toString('latin1');

/** Undefined if it has fewer. */
function lastNames(path: string, count: number): string | undefined {
  let slash = path.length;
  for (; count > 0 && slash > 0; count--) slash = path.lastIndexOf('/', slash - 1);
  return count === 0 ? path.slice(slash + 1) : undefined;
}

function compilePattern(pattern: string): PathFilter {
  const isAnchored = pattern.startsWith('/');
  const body = pattern.slice(Number(isAnchored));
  // Where there is no wildcard, a backslash is an ordinary character.
  if (!/[*?[]/.test(body))
    return isAnchored ? (path) => path === pattern : (path) => path.endsWith(`/${body}`);
  if (!body.includes('**')) {
    const [matches, names] = [compileWildcards(body), body.split('/').length];
    return (path) => {
      const text = isAnchored ? path.slice(1) : lastNames(path, names);
      return text !== undefined && matches(text);
    };
  }
  // A leading **/ also matches at the top, and a trailing /*** the directory itself.
  const [isOpenAbove, isOpenBelow] = [pattern.startsWith('**'), pattern.endsWith('***')];
  const matches = compileWildcards(body, !isAnchored && !isOpenAbove);
  return (path, isDirectory) =>
    matches(path.slice(isOpenAbove ? 0 : 1) + (isDirectory && isOpenBelow ? '/' : ''));
}

function compileRule(glob: string): { excludes: boolean; matches: PathFilter } {
  const pattern = asBytes(glob.replace(/^[-+] /, ''));
  if (pattern === '' || pattern === '/')
    throw new LfsError(
      'invalid-argument',
      `"${glob}" names nothing to exclude`,
      'Give a name or a glob, such as "*.tmp".',
    );
  const matches = compilePattern(pattern.replace(/\/$/, ''));
  return {
    excludes: !glob.startsWith('+ '),
    matches: pattern.endsWith('/') ? (path, isDirectory) => isDirectory && matches(path, true) : matches,
  };
}

/** The first rule that matches decides. "+ " before a glob makes it an exception, and "!" drops the rules so far. */
export function compileExcludes(globs: readonly string[]): PathFilter | undefined {
  const rules = globs.slice(globs.lastIndexOf('!') + 1).map(compileRule);
  if (rules.length === 0) return undefined;
  return (path, isDirectory) => {
    const bytes = asBytes(path);
    return rules.find(({ matches }) => matches(bytes, isDirectory))?.excludes ?? false;
  };
}

/** One pattern, to look for. */
export function compileSearch(glob: string): PathFilter {
  if (glob === '' || glob === '/')
    throw new LfsError(
      'invalid-argument',
      `"${glob}" names nothing to find`,
      'Give a name or a glob, such as "*.pdf".',
    );
  return compileExcludes([`- ${glob.replace(/^\.\//, '/')}`])!;
}

/** Whether an entry is out whatever its type, and so need not even be looked at. */
export const excludesEither = (filter: PathFilter, path: string): boolean =>
  filter(path, false) && filter(path, true);

/** For the globs that look right, yet can never match. */
export function exclusionWarnings(globs: readonly string[]): string[] {
  return globs.flatMap((rule) => {
    const glob = rule.replace(/^[-+] /, '');
    if (glob.startsWith('./'))
      return `"${glob}" ${rule.startsWith('+ ') ? 'matches' : 'excludes'} nothing, as in rsync; "${glob.slice(1)}" matches at the top of the directory`;
    return /^\s|\s$/.test(glob)
      ? `the space at the edge of "${glob}" is part of the pattern, as in rsync`
      : [];
  });
}

/** The filter as `walk` asks it: by path, and then again with the node. */
export function walkFilter(
  filter: PathFilter | undefined,
  omit?: (node: TreeNode) => boolean,
): (path: string, node?: TreeNode) => boolean {
  return (path, node) =>
    node
      ? (filter?.(path, node.type === 'dir') || omit?.(node)) === true
      : filter !== undefined && excludesEither(filter, path);
}

/** The rule for `--include`. As in rsync, one that says what it is stays so. */
export const includeRule = (glob: string): string => (/^[-+] |^!$/.test(glob) ? glob : `+ ${glob}`);

/** The rules in a file for `--exclude-from`. Spaces count, even at the end of a line. */
export function readRules(bytes: Buffer): string[] {
  const lines = textLines(bytes);
  if (lines.some((line) => line.includes('\0')))
    throw new LfsError(
      'bad-input',
      'it is not UTF-8 or UTF-16 text',
      'Give a file with one pattern on each line.',
    );
  // Joining two files that Windows saved leaves a byte-order mark in the middle.
  return lines.map((line) => line.replace(/^\ufeff+/, '')).filter((line) => !/^([#;]|\s*$)/.test(line));
}
