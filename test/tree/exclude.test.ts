import { execFileSync } from 'node:child_process';
import { describe, expect, test } from 'vitest';
import { decodeName, MemoryDevice, mkfs, openHostTree, sync, Volume, walk } from '../../lib';
import { compileExcludes } from '../../lib/tree/filter/exclude';
import { succeeds } from '../support/cli';
import { has } from '../support/needs';
import { seededRandom } from '../support/random';
import { makeTree } from '../support/volumes/sample-tree';
import { scratchPath } from '../support/scratch';

const NAMES = [
  'a',
  'b',
  'ab',
  '.a',
  'A1',
  'é',
  'a|b',
  '(a)',
  '[a]',
  'a\\b',
  '*',
  '-',
  ']',
  '!',
  '{a,b}',
  '+ a',
];
const PARTS = [
  ...[
    'a',
    'a',
    'b',
    '/',
    '/',
    '/',
    '*',
    '*',
    '**',
    '***',
    '?',
    '.',
    '\\',
    '[',
    ']',
    '!',
    '^',
    '-',
    'é',
    '(',
    ')',
    '|',
  ],
  ...[
    '[ab]',
    '[!a]',
    '[^a]',
    '[a-c]',
    '[c-a]',
    '[]]',
    '[a-]',
    '[/]',
    '[\\]]',
    '[[:upper:]]',
    '[[:punct:]]',
    '[[:no:]]',
  ],
  ...['[[:a]', '{a,b}'],
];

const pathsUnder = (root) =>
  Array.from(walk(root), ({ kind, path }) => (kind === 'leave' ? [] : path))
    .flat()
    .sort();

describe.skipIf(!has.tools)('beside rsync', () => {
  const files = NAMES.flatMap((name) => [`a/b/${name}`, `b/${name}/a`, `ab/a/${name}/`, `é/${name}`]);
  const tree = makeTree(
    Object.fromEntries([...files, 'A1', '(a)', 'a|b', '*', 'a/a', 'a/ab/b'].map((name) => [name, ''])),
  );

  async function expectSame(globs) {
    const listing = execFileSync('rsync', [
      ...['-an8', '--out-format=/%n', ...globs.map((glob) => `--exclude=${glob}`)],
      ...[`${tree}/`, scratchPath()],
    ]);
    const theirs = decodeName(listing)
      .split('\n')
      .filter((line) => line.startsWith('/') && line !== '/./');
    const device = new MemoryDevice(8 << 20);
    await mkfs(device);
    const volume = Volume.open(device, { writable: true });
    await sync(volume, tree, { exclude: globs });
    const ours = pathsUnder(volume.root());
    expect(ours, JSON.stringify(globs)).toEqual(theirs.map((path) => path.replace(/\/$/, '')).sort());
    return ours.length;
  }

  test.each([
    ['(a)'],
    ['*(a)*'],
    ['a|b'],
    ['[!a]'],
    ['{a,b}'],
    ['a/**/a'],
    ['a/**b'],
    ['b/**'],
    ['b/***'],
    ['**/a'],
    ['/**/a'],
    ['??'],
    ['a\\b'],
    ['a\\\\*'],
    ['./a'],
    ['- a'],
    ['+ a/', 'a'],
    ['a', '!', 'b'],
    ['+ */', '+ a', '*'],
  ])('%s leaves out the same files', (...globs) => expectSame(globs));

  test('and so do random patterns', async () => {
    const all = pathsUnder(openHostTree(tree)).length;
    const rounds = Number(process.env.LFS_PATTERNS ?? 150);
    let effective = 0;
    for (let round = 0; round < rounds; round++) {
      const random = seededRandom(`${process.env.LFS_SEED ?? ''}exclude/${round}`);
      const glob = () => Array.from({ length: 1 + random.below(4) }, () => random.pick(PARTS)).join('');
      const globs = [`+ ${glob()}`, glob(), glob()]
        .slice(random.below(3))
        .filter((each) => !/^(\+ )?\/$/.test(each));
      if ((await expectSame(globs)) < all) effective++;
    }
    expect(effective).toBeGreaterThan(rounds / 6);
  });
});

test('a pattern with many stars does not backtrack without end', () =>
  expect(compileExcludes([`${'*a'.repeat(60)}*b*`])(`/${'a'.repeat(250)}`, false)).toBe(false));

test('a pattern that starts with ./ gets a warning, since it matches nothing', () => {
  const [image, tree] = [scratchPath(), makeTree({ 'build/x': '' })];
  succeeds('mkfs', image, '--size', '8M');
  expect(succeeds('sync', image, tree, '--exclude', './build').stderr).toMatch(/excludes nothing.*"\/build"/);
  expect(succeeds('ls', image).stdout).toBe('build\n');
});
