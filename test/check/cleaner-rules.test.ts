// States in which every file reads well, and which Linux's cleaner or its deletion cannot live with.
import { expect, test } from 'vitest';
import { fsck, Volume } from '../../lib';
import { readBytes } from '../../lib/device/block-device';
import { DAT_INO } from '../../lib/format/inode';
import { encodeNode, encodeRoot } from '../../lib/format/map-node';
import { BlockMap } from '../../lib/metadata/block-map';
import { CheckpointWriter } from '../../lib/volume/write/checkpoint-writer';
import { reseal } from '../support/volumes/damage';
import {
  BLOCK,
  blocksOf,
  codes,
  commit,
  diary,
  expectSound,
  FILES,
  loggedBlocks,
  SEGMENT_BLOCKS,
  wrongFiles,
} from '../support/volumes/diary';
import { noise } from '../support/random';
import { SEGMENT_DIRTY } from '../../lib/format/records';

/** One commit below the level of files, with the inode of /file-1. */
const craft = (device, work) =>
  Volume.open(device, { writable: true }).rewrite((state) => {
    const writer = new CheckpointWriter(state.origin());
    work(writer, writer.ifile.get(blocksOf(device, '/file-1')[0].ino));
    writer.commit();
  });

async function expectMended(device, code) {
  expect(wrongFiles(device)).toEqual([]);
  const result = await fsck(device, { repair: 'safe' });
  expect([codes(result), result.modified, wrongFiles(device)]).toEqual([[code], true, []]);
  await expectSound(device);
}

test('two live blocks with one inode, checkpoint and offset', async () => {
  const device = await diary();
  const [{ cno }] = blocksOf(device, '/file-1');
  await craft(device, (writer, { ino }) => {
    const pointer = writer.metadata.dat.allocateWithin(cno, cno + 3);
    writer.builder.append(ino, { pointer, key: 2, level: 0 }, noise(BLOCK), cno);
  });
  await expectMended(device, 'block-clash');
});

test('the same, where a snapshot needs one and the newest checkpoint the other', async () => {
  const device = await diary();
  const [{ cno }] = blocksOf(device, '/file-0');
  await commit(device, (edit) => edit.createSnapshot());
  await craft(device, (writer) => {
    const inode = writer.ifile.get(blocksOf(device, '/file-0')[0].ino);
    const pointers = [0, 1, 2].map((key) => new BlockMap(inode.map, writer.metadata.space).lookup(key));
    writer.metadata.pointers.retire(pointers[0]);
    pointers[0] = writer.metadata.pointers.allocate();
    writer.builder.append(
      inode.ino,
      { pointer: pointers[0], key: 0, level: 0 },
      FILES['/file-0'].subarray(0, BLOCK),
      cno,
    );
    writer.ifile.update(inode.ino, { map: encodeRoot({ level: 1, keys: [0, 1, 2], pointers }) });
  });
  const result = await fsck(device, { repair: 'safe' });
  expect([codes(result).includes('block-clash'), wrongFiles(device)]).toEqual([true, []]);
  await expectSound(device);
});

test('an inner node with one child', async () => {
  const device = await diary();
  const leaf = blocksOf(device, '/file-1').find(({ level }) => level > 0).pointer;
  await craft(device, (writer, { ino, sectors }) => {
    const pointer = writer.metadata.pointers.allocate();
    writer.builder.append(
      ino,
      { pointer, key: 0, level: 2 },
      encodeNode({ level: 2, keys: [0], pointers: [leaf] }, BLOCK),
    );
    writer.ifile.update(ino, {
      sectors: sectors + 2,
      map: encodeRoot({ level: 3, keys: [0], pointers: [pointer] }),
    });
  });
  await expectMended(device, 'block-map');
});

test('a node of the DAT that its summary files under the key of another', async () => {
  const device = await diary(8 << 20);
  await commit(device, (edit) => edit.writeFile('/large', noise(3 << 20)));
  const { log, key } = loggedBlocks(device).findLast(
    ({ ino, level, key }) => ino === DAT_INO && level === 1 && key > 0,
  );
  const { geometry } = Volume.open(device).metadata;
  const summary = readBytes(device, log.start * BLOCK, log.header.summaryBytes);
  const binfo = Buffer.alloc(9, 0).fill(1, 8);
  binfo.writeUInt32LE(key);
  device.write(Buffer.alloc(8), log.start * BLOCK + summary.lastIndexOf(binfo));
  reseal(device, log, geometry);
  await expectMended(device, 'dat-map');
});

test('no segment is left in use with noise for a summary, which nilfs_cleanerd would never free', async () => {
  const device = await diary();
  const dead = 30;
  await commit(device, (edit) => {
    edit.writeFile('/last', 'last');
    const usage = { flags: SEGMENT_DIRTY, blocks: SEGMENT_BLOCKS, modified: 1_700_000_000 };
    edit.namespace.writer.metadata.sufile.update(dead, usage);
  });
  const { next } = Volume.open(device).onDisk.head.log.header;
  for (const address of [dead * SEGMENT_BLOCKS, next])
    device.write(Buffer.alloc(BLOCK, 0x11), address * BLOCK);
  expect((await fsck(device, { repair: 'all' })).modified).toBe(true);
  await expectSound(device);
});
