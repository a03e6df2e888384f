// After any damage, each file has its attributes or is named.
import fs from 'node:fs';
import { expect, test } from 'vitest';
import { BlockMap, fsck, mkfs, salvage, Volume } from '../../lib';
import { fails, lfs, succeeds } from '../support/cli';
import { withVolume } from '../support/manifest';
import { noise } from '../support/random';
import { scratchPath } from '../support/scratch';
import { writeAt } from '../support/volumes/sample-tree';
import { xattrsIn } from '../support/xattrs';

const BLOCK = 1024;

async function labelled(seal) {
  const image = scratchPath();
  await mkfs(image, { size: 16 << 20, blockSize: BLOCK, seal });
  const volume = Volume.open(image, { writable: true });
  await volume.transact((transaction) => {
    for (let index = 0; index < 1500; index++) {
      transaction.writeFile(`/${index}`, index === 30 ? noise(200_000) : `${index}`);
      if (index % 30 === 0) transaction.setExtendedAttribute(`/${index}`, 'user.tag', `${index}`);
    }
    transaction.createSnapshot('old');
  });
  await volume.transact((transaction) => transaction.setExtendedAttribute('/1200', 'user.tag', 'new'));
  await volume.transact((transaction) => transaction.writeFile('/1499', 'last'));
  const { dat } = volume.metadata;
  const ifile = volume.metadata.ifile();
  const blocksOf = (ino) =>
    Array.from(new BlockMap(ifile.get(ino).map, ifile.space).blocks(), ({ pointer, level }) => ({
      level,
      at: dat.address(pointer) * BLOCK,
    }));
  const { layout } = ifile.pool;
  const slot = dat.address(ifile.file.map.lookup(layout.entryKey(7))) * BLOCK + layout.entryOffset(7);
  const large = volume
    .root()
    .entries()
    .find(({ name }) => name === '30')
    .load().id;
  const sites = { table: blocksOf(7), large: blocksOf(large), slot };
  volume.close();
  return { image, sites, right: { latest: xattrsIn(image), old: xattrsIn(image, 'old') } };
}

function damagedCopy(image, at, data) {
  const copy = scratchPath();
  fs.copyFileSync(image, copy);
  writeAt(copy, at, data);
  return copy;
}

const everything = (image) => ({ latest: xattrsIn(image), old: xattrsIn(image, 'old') });

test('a seal mends any block of them', async () => {
  const { image, sites, right } = await labelled(true);
  for (const { at } of sites.table) {
    const copy = damagedCopy(image, at, noise(BLOCK));
    expect(everything(copy)).toEqual(right);
    await fsck(copy, { repair: 'all', scrub: true });
    expect((await fsck(copy, { scrub: true })).problems).toEqual([]);
  }
});

test('they survive the repair of what leads to them, and of their file', async () => {
  const { image, sites, right } = await labelled(false);
  const nodes = [...sites.table, ...sites.large].filter(({ level }) => level > 0);
  const damages = [
    ...nodes.map(({ at }) => [at, noise(BLOCK)]),
    [sites.slot, Buffer.alloc(128)],
    [sites.slot, noise(128)],
    [sites.slot - 7 * 128, Buffer.alloc(BLOCK)],
    ...[8, 48, 50].map((field) => [sites.slot + field, Buffer.alloc(field === 8 ? 8 : 2)]),
    [1024, Buffer.alloc(1024)],
  ];
  for (const [at, data] of damages) {
    const copy = damagedCopy(image, at, data);
    expect((await fsck(copy, { repair: 'all' })).problems, `${at}`).not.toEqual([]);
    expect((await fsck(copy)).problems, `${at}`).toEqual([]);
    expect(everything(copy), `${data.length} bytes at ${at}`).toEqual(right);
  }
});

test('with no seal, lost ones are named by fsck, salvage, ls and extract until they are set again', async () => {
  const { image, sites, right } = await labelled(false);
  for (const { at } of sites.table.filter(({ level }) => level === 0)) {
    const copy = damagedCopy(image, at, Buffer.alloc(BLOCK));
    const { problems } = await fsck(copy, { repair: 'all', scrub: true });
    const named = new Set(problems.flatMap(({ code, paths }) => (code === 'attributes-lost' ? paths : [])));
    const found = xattrsIn(copy);
    const lost = Object.keys(found).filter((path) => found[path] === 'lost');
    expect(lost.filter((path) => !named.has(path))).toEqual([]);
    for (const path of Object.keys({ ...right.latest, ...found }))
      expect([right.latest[path], 'lost']).toContainEqual(found[path]);
    expect((await fsck(copy)).problems).toEqual([]);
  }

  const copy = damagedCopy(image, sites.table.at(-1).at, Buffer.alloc(BLOCK));
  const { skipped } = await salvage(copy, scratchPath());
  expect(skipped.map(({ path }) => path)).toContain('/1200');
  await fsck(copy, { repair: 'all', scrub: true });
  fails(3, /\/1200: .*attributes it had are lost/, 'ls', copy, '-l', '/1200');
  expect(lfs('extract', copy, scratchPath(), '--path', '/1200').stderr).toMatch(
    /\/1200: its extended attributes were not copied/,
  );
  succeeds('apply', copy, '-', { input: 'setxattr user.tag again /1200\nrm /1230\ntruncate 0 /fresh' });
  expect(xattrsIn(copy)).toMatchObject({
    '/0': { 'user.tag': '0' },
    '/1200': { 'user.tag': 'again' },
    '/1260': 'lost',
  });
  expect(xattrsIn(copy)).not.toHaveProperty('/fresh');
  const { problems } = await fsck(copy, { scrub: true });
  expect(problems.find(({ code }) => code === 'attributes-lost').paths).toContain('/1260');
  expect(withVolume(copy, (volume) => volume.info().clean)).toBe(true);
});
