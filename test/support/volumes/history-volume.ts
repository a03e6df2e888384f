import { MemoryDevice, mkfs, Volume } from '../../../lib';
import { noise } from '../random';

/** A small volume with every structure in it: deep B-trees, a long directory, links, and two snapshots. */
export async function volumeWithHistory({
  blockSize = 1024,
  blocksPerSegment = 32,
  size = 4 << 20,
  seal = false,
} = {}) {
  process.env.SOURCE_DATE_EPOCH = '1700000000';
  const device = new MemoryDevice(size);
  await mkfs(device, {
    blockSize,
    blocksPerSegment,
    seal,
    blockCount: true,
    label: 'history',
    uuid: '1'.repeat(32),
  });
  delete process.env.SOURCE_DATE_EPOCH;
  const volume = Volume.open(device, { writable: true });
  let second = 1_700_000_000n;
  const commit = (edit) => volume.transact(edit, { timeNs: (second += 10n) * 1_000_000_000n });
  await commit((transaction) => {
    for (const path of ['/a/b/c', '/many', '/empty']) transaction.mkdir(path, { recursive: true });
    for (let index = 0; index < 40; index++)
      transaction.writeFile(`/many/${index}-${'n'.repeat(blockSize / 32)}`, noise(index * 40));
    for (const blocks of [0, 1, 6, 7, 70])
      transaction.writeFile(`/a/size-${blocks}`, noise(blocks * blockSize - Math.min(blocks, 5)));
    transaction.writeFile(
      '/a/b/c/sparse',
      Buffer.concat([noise(100), Buffer.alloc(30 * blockSize), noise(3000)]),
    );
    transaction.link('/a/size-6', '/a/b/hard');
    transaction.symlink('a/b/c', '/soft');
    transaction.createSnapshot('one');
  });
  await commit((transaction) => {
    transaction.remove(`/many/7-${'n'.repeat(blockSize / 32)}`);
    transaction.truncate('/a/size-70', 66 * blockSize + 17);
    transaction.rename('/a/b/c', '/moved');
  });
  await commit((transaction) => {
    transaction.writeFile('/a/size-7', noise(9 * blockSize, 'again'));
    transaction.writeFile('/new', 'new');
    transaction.createSnapshot('two');
  });
  for (const round of [1, 2, 3]) await commit((transaction) => transaction.writeFile('/counter', `${round}`));
  return device;
}

/** The same with a file whose DAT entries fill hundreds of blocks and two groups, and which was edited here and there. */
export async function volumeWithLongFile() {
  const device = await volumeWithHistory({ blocksPerSegment: 512, size: 24 << 20 });
  const volume = Volume.open(device, { writable: true });
  const data = noise(8400 << 10);
  for (const [round, block] of [0, 7950, 7951, 7915, 3000, 8300].entries()) {
    data[block << 10] ^= 1;
    await volume.transact(
      (transaction) => {
        transaction.writeFile('/long', data);
        if (round === 1) transaction.createSnapshot('long');
      },
      { timeNs: BigInt(1_700_001_000 + round) * 1_000_000_000n },
    );
  }
  return device;
}
