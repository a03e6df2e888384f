// What each line of a script means. Parsing comes first, so a typo on the last line costs no work.
import { basename } from 'node:path';
import { attempt, LfsError } from '../base/errors.js';
import { parseSize } from '../base/parse.js';
import { openHostTree } from '../tree/host/source.js';
import { notFound } from '../tree/tree-node.js';
import type { MirrorOptions } from '../volume/mirror/mirror.js';
import type { Transaction } from '../volume/write/transaction.js';
import { badScript } from './script-text.js';

export interface StepContext {
  transaction: Transaction;
  copyOptions: MirrorOptions;
  warnings: Set<string>;
}

export type Step = (context: StepContext) => void | Promise<void>;

interface Verb {
  usage: string;
  flags?: string;
  operands: 1 | 2;
  parse(first: string, second: string, flags: string): Step;
}

/** Where mv(1) and cp(1) would put `source`. */
function into(transaction: Transaction, source: string, path: string, isDirectory = false): string {
  if (transaction.stat(path, { follow: true })?.type === 'dir') return `${path}/${basename(source)}`;
  if (path.endsWith('/') && !isDirectory) throw notFound(path);
  return path;
}

function put(from: string, path: string): Step {
  return async ({ transaction, copyOptions, warnings }) => {
    const source = openHostTree(from);
    if (copyOptions.omit?.(source)) throw badScript(`${from} is the image itself`, 'Leave it out.');
    const target = source.type === 'dir' ? path : into(transaction, from, path);
    const result = await transaction.mirror(source, target, { ...copyOptions, merge: true, checksum: true });
    const [skipped] = result.skipped;
    if (skipped)
      throw new LfsError(
        'io',
        `cannot put ${from}${source.type === 'dir' ? skipped.path : ''}: ${skipped.reason}`,
      );
    for (const warning of result.warnings) warnings.add(warning);
  };
}

const WHO: Record<string, number> = { u: 0o4700, g: 0o2070, o: 0o1007, a: 0o7777 };
const WHAT: Record<string, number> = { r: 0o444, w: 0o222, x: 0o111, s: 0o6000, t: 0o1000 };

function parseMode(text: string): (mode: number) => number {
  if (/^0?[0-7]{1,4}$/.test(text)) return () => parseInt(text, 8);
  const bits = (table: Record<string, number>, letters: string): number =>
    [...letters].reduce((sum, letter) => sum | table[letter]!, 0);
  const clauses = text.split(',').map((clause) => {
    const [, who, operator, what] = /^([ugoa]*)([-+=])([rwxst]*)$/.exec(clause) ?? [];
    if (!operator) throw badScript(`"${text}" is not a mode`, 'Write it like 644 or u+x, before the path.');
    const mask = bits(WHO, who || 'a');
    const chosen = mask & bits(WHAT, what!);
    return (mode: number) =>
      operator === '+' ? mode | chosen : operator === '-' ? mode & ~chosen : (mode & ~mask) | chosen;
  });
  return (mode) => clauses.reduce((current, clause) => clause(current), mode);
}

function parseOwner(text: string): { uid?: number; gid?: number } {
  const [, uid, gid] = /^(\d*)(?::(\d+))?$/.exec(text.replace(/\broot\b/g, '0')) ?? [];
  if (!uid && !gid)
    throw badScript(`"${text}" is not an owner`, 'Write UID, UID:GID or :GID as numbers, before the path.');
  return { uid: uid ? Number(uid) : undefined, gid: gid ? Number(gid) : undefined };
}

function truncate(first: string, second: string, sizeFirst: boolean): Step {
  const isSize = (text: string): boolean => !(attempt(() => parseSize(text)) instanceof LfsError);
  if (!sizeFirst && isSize(first) && isSize(second)) {
    throw badScript(`either of "${first}" and "${second}" could be the size`, 'Start the path with a slash.');
  }
  const [size, path] =
    sizeFirst || isSize(first) || second.startsWith('/') ? [first, second] : [second, first];
  const bytes = parseSize(size);
  return ({ transaction }) => {
    if (!transaction.stat(path)) transaction.writeFile(path, '');
    transaction.truncate(path, bytes);
  };
}

function remove(path: string, flags: string): Step {
  return ({ transaction }) => {
    if (!flags.includes('f') || transaction.stat(path))
      transaction.remove(path, { recursive: /r/i.test(flags) });
  };
}

function chmod(text: string, path: string): Step {
  const change = parseMode(text);
  return ({ transaction }) =>
    transaction.setAttributes(path, { mode: change(transaction.stat(path, { follow: true })?.mode ?? 0) });
}

function chown(text: string, path: string, flags: string): Step {
  const owner = parseOwner(text);
  return ({ transaction }) => transaction.setAttributes(path, owner, { follow: flags === '' });
}

function mkdir(path: string, _none: string, flags: string): Step {
  return ({ transaction }) => transaction.mkdir(path, { recursive: flags !== '' });
}

function move(from: string, to: string): Step {
  return ({ transaction }) =>
    transaction.rename(from, into(transaction, from, to, transaction.stat(from)?.type === 'dir'));
}

function link(target: string, path: string, symbolic: boolean): Step {
  return ({ transaction }) => (symbolic ? transaction.symlink(target, path) : transaction.link(target, path));
}

// Each takes a fixed number of operands, so a name with a space that lacks its quotes is an error and
// never two other files.
const VERBS: Record<string, Verb> = {
  put: { usage: 'HOST_PATH PATH', operands: 2, parse: put },
  mkdir: { usage: '[-p] PATH', flags: 'p', operands: 1, parse: mkdir },
  rm: { usage: '[-rf] PATH', flags: 'rRf', operands: 1, parse: (path, _none, flags) => remove(path, flags) },
  mv: { usage: 'FROM TO', operands: 2, parse: move },
  ln: {
    usage: '[-s] EXISTING PATH',
    flags: 's',
    operands: 2,
    parse: (target, path, flags) => link(target, path, flags !== ''),
  },
  symlink: { usage: 'TARGET PATH', operands: 2, parse: (target, path) => link(target, path, true) },
  chmod: { usage: 'MODE PATH', operands: 2, parse: chmod },
  chown: { usage: '[-h] UID[:GID] PATH', flags: 'h', operands: 2, parse: chown },
  truncate: {
    usage: 'SIZE PATH',
    flags: 's',
    operands: 2,
    parse: (first, second, flags) => truncate(first, second, flags !== ''),
  },
};

export function parseStep([word, ...rest]: string[]): Step {
  const name = word!.toLowerCase();
  const verb = Object.hasOwn(VERBS, name) ? VERBS[name] : undefined;
  if (!verb) throw badScript(`"${word}" is not a command`, `Use ${Object.keys(VERBS).join(', ')}.`);
  let flags = '';
  while (new RegExp(`^-[${verb.flags ?? ''}]+$`).test(rest[0] ?? '')) flags += rest.shift()!.slice(1);
  if (rest.length !== verb.operands || rest.includes('')) {
    throw badScript(`expected \`${name} ${verb.usage}\``, 'Put quotes around a path that has spaces in it.');
  }
  return verb.parse(rest[0]!, rest[1] ?? '', flags);
}
