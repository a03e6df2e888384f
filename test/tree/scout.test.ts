// The reader thread exists only as a bundle, so these tests use the build.
import fs from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { mkfs } from '../../dist/lib/index.js';
import { openHostSource } from '../../dist/lib/tree/host/source.js';
import { ReadAhead } from '../../dist/lib/tree/host/look-ahead/read-ahead.js';
import { Batch } from '../../dist/lib/tree/host/look-ahead/read-batch.js';
import { walk } from '../../dist/lib/tree/walk.js';
import { manifestOfDirectory, manifestOfImage, textOf } from '../support/manifest';
import { makeTree, manyFiles } from '../support/sample-tree';
import { scratchPath } from '../support/scratch';

const [FILES, STRETCH] = [7500, 2600];
const number = (index) => String(index).padStart(4, '0');
const treeOf = (name) => makeTree(manyFiles(FILES, name));

function open(tree, room) {
  // Stretches are then of a known length, however busy the machine is.
  const now = vi.spyOn(performance, 'now').mockReturnValue(0);
  const take = vi.spyOn(ReadAhead.prototype, 'take');
  const { root, close } = openHostSource(tree, room, STRETCH);
  onTestFinished(() => (close(), take.mockRestore(), now.mockRestore()));
  return { root, take };
}

test.each([
  ['one directory', number],
  ['many', (index) => `${index % 7}/${index % 5}/${index}`],
])('a source with more files than are remembered is all read ahead, in %s', async (_, name) => {
  const [tree, image] = [treeOf(name), scratchPath()];
  const { root, take } = open(tree, 1000);
  expect(await mkfs(image, { from: root })).toMatchObject({ skipped: [] });
  expect(take.mock.results.filter(({ value }) => value)).toHaveLength(FILES);
  expect(new Set(take.mock.contexts).size).toBe(3);
  expect(manifestOfImage(image)).toEqual(manifestOfDirectory(tree));
});

test('a file that changes after the scout has passed is read as it is then, and one that goes is missed', () => {
  const tree = treeOf(number);
  const { root } = open(tree, 0);
  Array.from(walk(root));
  const found = new Map();
  for (const { name, node, error } of walk(root)) {
    if (found.size === 0) {
      // The first two are in this stretch, but beyond what the reader has room for.
      for (const index of [2500, 5000]) fs.appendFileSync(`${tree}/${index}`, ' and more');
      for (const index of [2501, 5001]) fs.rmSync(`${tree}/${index}`);
    }
    if (name === '2501') expect(() => node.open()).toThrow('it vanished');
    else found.set(name, error?.message ?? textOf(node));
  }
  expect(found.size).toBe(FILES - 1);
  expect(['2500', '2502', '5000', '5001', '7499'].map((name) => found.get(name))).toEqual([
    '2500 and more',
    '2502',
    '5000 and more',
    'it vanished',
    '7499',
  ]);
});

test('a batch that the reader never finishes is read the usual way, as is all after it', async () => {
  const [tree, image] = [treeOf(number), scratchPath()];
  const { root, take } = open(tree, 1000);
  const STUCK = 15;
  const realWait = Atomics.wait;
  const wait = vi.spyOn(Atomics, 'wait');
  onTestFinished(() => wait.mockRestore());
  take.mockImplementationOnce(function () {
    // No thread looks this far before the walk has moved on.
    const { batches } = this.plan;
    batches[STUCK] = Batch.READING;
    wait.mockImplementation((array, index, value, patience) =>
      realWait(array, index, value, array === batches && index === STUCK ? patience && 1 : patience),
    );
  });
  expect(await mkfs(image, { from: root })).toMatchObject({ skipped: [] });
  expect(take.mock.results.filter(({ value }) => !value)).toHaveLength(1 + STRETCH - STUCK * 128);
  expect(manifestOfImage(image)).toEqual(manifestOfDirectory(tree));
});
