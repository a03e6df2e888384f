// The lister thread exists only as a bundle, so these tests use the build.
import fs from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { openHostWalk } from '../../dist/lib/tree/host/source.js';
import { ListAhead } from '../../dist/lib/tree/host/look-ahead/list-ahead.js';
import { json, succeeds } from '../support/cli';
import { manifestOf, manifestOfDirectory, manifestOfImage, mapManifest, textOf } from '../support/manifest';
import { makeTree, manyFiles, sampleTree } from '../support/sample-tree';
import { scratchPath } from '../support/scratch';

/** The tree as a walk sees it once the helper has listed all of it. */
async function listedAhead(tree, globs = []) {
  makeTree(
    manyFiles(2000, (index) => `!first/${index}`),
    tree,
  );
  const take = vi.spyOn(ListAhead.prototype, 'take');
  const { root, close } = openHostWalk(tree, globs);
  onTestFinished(() => (close(), take.mockRestore()));
  root.entries()[0].load().entries();
  const [ahead] = take.mock.contexts;
  await vi.waitUntil(() => ahead.take(root.path), 60_000);
  take.mockClear();
  return { root, ahead, hits: () => take.mock.results.filter(({ value }) => value).length };
}

const child = (directory, name) =>
  directory
    .entries()
    .find((entry) => entry.name === name)
    .load();

test('a tree that was listed ahead is the same tree', async () => {
  const tree = sampleTree();
  const { root, hits } = await listedAhead(tree);
  const found = manifestOf(root);
  expect(found).toEqual(manifestOfDirectory(tree));
  expect(hits()).toBe(Object.values(found).filter(({ type }) => type === 'dir').length);
});

test('what is excluded is not looked at', async () => {
  const tree = makeTree({ 'a/kept': '', 'a/x.tmp': '', 'a/cache/inner/file': '', 'b/file': '' });
  const { root, ahead } = await listedAhead(tree, ['*.tmp', 'cache/', '/b']);
  const { names, statAt } = ahead.take(`${root.path}/a`);
  expect(names.filter((_, index) => statAt(index))).toEqual(['cache', 'kept']);
  for (const path of ['a/cache', 'a/cache/inner', 'b'])
    expect(ahead.take(`${root.path}/${path}`)).toBeUndefined();
});

test('a file that has grown or been replaced since then is read as it is now', async () => {
  const tree = makeTree({ 'z/grown': 'old', 'z/replaced': 'old', next: 'newer' });
  const { root } = await listedAhead(tree);
  fs.appendFileSync(`${tree}/z/grown`, ' and new');
  fs.renameSync(`${tree}/next`, `${tree}/z/replaced`);
  const texts = child(root, 'z')
    .entries()
    .map((entry) => {
      const node = entry.load();
      expect(node.size).toBe(3);
      return textOf(node);
    });
  expect(texts).toEqual(['old and new', 'newer']);
});

test('old listings are given up, also those that the walk is in the middle of', async () => {
  const tree = makeTree({ 'y/grown': '', 'z/gone': '' });
  const { root } = await listedAhead(tree);
  const [grown] = child(root, 'y').entries();
  fs.appendFileSync(`${tree}/y/grown`, 'new');
  fs.rmSync(`${tree}/z/gone`);
  const now = vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 60_000);
  onTestFinished(() => now.mockRestore());
  expect(grown.load().size).toBe(3);
  expect(child(root, 'z').entries()).toEqual([]);
});

test.each([{}, { LFS_NO_NATIVE: '1' }])('sync finds each change in a large tree, with %j', (env) => {
  const tree = makeTree(manyFiles(12_000, (index) => `${index % 20}/${index % 7}/${index}`));
  const image = scratchPath();
  succeeds('mkfs', image, '--from', tree, '--size', '256M', { env });
  makeTree({ '0/0/0': 'changed', '9/2/9': 'changed', '9/6/new': 'new', '9/6/x.tmp': '' }, tree);
  fs.rmSync(`${tree}/8/1/8`);
  const result = json('sync', image, tree, '--exclude', '*.tmp', { env });
  expect(result).toMatchObject({ added: 1, updated: 2, removed: 1, skipped: [] });
  expect(manifestOfImage(image)).toEqual(
    mapManifest(manifestOfDirectory(tree), (entry, path) => !path.endsWith('.tmp') && entry),
  );
});
