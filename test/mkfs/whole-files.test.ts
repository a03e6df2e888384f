// A new file that comes in one piece takes a shorter way into the volume than others.
import { expect, test } from 'vitest';
import { lookup, mkfs, Volume } from '../../lib';
import { nodeCapacity } from '../../lib/format/map-node';
import { audit } from '../support/audit';
import { expectKernelAccepts } from '../support/kernel';
import { manifestOfDirectory, manifestOfImage } from '../support/manifest';
import { has } from '../support/needs';
import { noise } from '../support/random';
import { scratchPath } from '../support/scratch';
import { makeTree } from '../support/volumes/sample-tree';

test.each([1024, 4096])('at each edge of its limits, with blocks of %i', async (blockSize) => {
  const most = nodeCapacity(blockSize);
  /** By name: the content, and the blocks that it should take with their nodes. */
  const files = {
    byte: [noise(1), 1],
    direct: [noise(6 * blockSize), 6],
    leaf: [noise(6 * blockSize + 1), 8],
    fullLeaf: [noise(most * blockSize), most + 1],
    twoLeaves: [noise(most * blockSize + 1), most + 3],
    hole: [Buffer.concat([noise(blockSize), Buffer.alloc(blockSize), noise(5)]), 2],
    endsInZeros: [Buffer.concat([noise(blockSize), Buffer.alloc(5)]), 1],
  };
  const tree = makeTree(Object.fromEntries(Object.entries(files).map(([name, [data]]) => [name, data])));
  const image = scratchPath();
  // Segments this small cut the longer files into several runs.
  await mkfs(image, { from: tree, blockSize, blocksPerSegment: 64, blockCount: true });
  await audit(image);
  expect(manifestOfImage(image)).toEqual(manifestOfDirectory(tree));
  const volume = Volume.open(image);
  for (const [name, [, blocks]] of Object.entries(files))
    expect(lookup(volume.root(), name).inode.sectors * 512, name).toBe(blocks * blockSize);
  volume.close();
  if (has.kernel) await expectKernelAccepts(image, manifestOfDirectory(tree));
});
