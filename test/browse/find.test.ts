import fs from 'node:fs';
import { expect, test } from 'vitest';
import { find, Volume, walk } from '../../lib';
import { fails, json, shell, succeeds } from '../support/cli';
import { has } from '../support/needs';
import { scratchDirectory, scratchFile, scratchPath } from '../support/scratch';
import { recorded } from '../support/volumes/bsd';
import { casesOf, unpack } from '../support/volumes/corpus';
import { makeTree } from '../support/volumes/sample-tree';

/** The slow way: every path of every checkpoint. */
function byWalking(volume) {
  const [found, checkpoints] = [{}, volume.checkpoints()];
  for (const { cno } of checkpoints)
    for (const { kind, path } of walk(volume.root(cno)))
      if (kind !== 'leave') found[path] = [found[path]?.[0] ?? cno, cno, cno !== checkpoints.at(-1).cno];
  return found;
}

async function expectSameAsWalking(image) {
  const volume = Volume.open(image);
  const { found, skipped } = await find(volume, '*');
  expect(
    Object.fromEntries(found.map(({ path, first, last, deleted }) => [path, [first, last, deleted]])),
  ).toEqual(byWalking(volume));
  expect(skipped).toEqual([]);
  volume.close();
}

function edited() {
  const image = scratchPath();
  succeeds(
    'mkfs',
    image,
    '--size',
    '32M',
    '--from',
    makeTree({ "a/b/it's mine.txt": 'mine', 'a/c': '', 'd/e': '' }),
  );
  for (const input of [
    'mv /a /z',
    'mv /d /z/b/d\nmkdir /d',
    'mv /z/b /a',
    'rm /z/c\nmkdir /z/c',
    'mv /z /y\nmv /a /z',
    `put ${scratchFile('')} /z/d/late`,
    'rm /z/d/e',
    'rm -r /z',
  ])
    succeeds('apply', image, '-', { input });
  return image;
}

test('it follows directories that move, swap names and go', () => expectSameAsWalking(edited()));

test.skipIf(!has.corpus).each(['snapshots', 'cleaned', 'crash-fdatasync', 'crash-orphan', 'block1k'])(
  'in %s it finds what a walk of every checkpoint finds',
  (name) => expectSameAsWalking(unpack(name)),
);

test('it ends with a command that gets the file back', () => {
  const [image, home] = [edited(), scratchDirectory()];
  const command = succeeds('find', image, '*.txt').stdout.trim().split('\n').at(-1);
  expect(shell(`cd "$1"; ${command}`, home).status).toBe(0);
  expect(fs.readFileSync(`${home}/it's mine.txt`, 'utf8')).toBe('mine');
  expect(json('find', image, 'c', '--deleted').map(({ path }) => path)).toEqual(['/a/c', '/z/c']);
  expect(succeeds('find', image, 'absent').stdout).toMatch(/^Nothing matches/);
  fails(2, /nothing to find/, 'find', image, '');
});

test.skipIf(!has.corpus)('a BSD volume has one state', () => {
  const name = casesOf('bsd')[0];
  expect(json('find', unpack(name, 'bsd'), '*').length).toBe(Object.keys(recorded(name)).length - 1);
});
