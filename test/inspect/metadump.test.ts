import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { fsck, metadump } from '../../lib';
import { fails, hashFile, json, succeeds } from '../support/cli';
import { expectKernelAccepts } from '../support/kernel';
import { manifestOfImage, snapshotManifests } from '../support/manifest';
import { has } from '../support/needs';
import { noise } from '../support/random';
import { scratchPath } from '../support/scratch';
import { casesOf, unpack } from '../support/volumes/corpus';
import { makeTree, writeAt } from '../support/volumes/sample-tree';
import { setXattr } from '../support/xattrs';

const SECRET = 'Zq7Secret';
const secrets = (bytes) => Buffer.alloc(bytes, SECRET);

function withSecrets(...flags) {
  const tree = makeTree({
    [`dir${SECRET}/file${SECRET}.${SECRET}`]: secrets(300_001),
    [`gone${SECRET}`]: secrets(9000),
    // Alone among zeros, so that parity would be a plain copy of it.
    lone: Buffer.concat([Buffer.alloc(8192), secrets(100)]),
    ...Object.fromEntries(Array.from({ length: 300 }, (_, index) => [`many/${SECRET}${index}`, ''])),
  });
  fs.symlinkSync(`/target/${SECRET}`, `${tree}/link`);
  if (has.tools) {
    setXattr(`${tree}/lone`, `user.${SECRET}`, `0x${secrets(3000).toString('hex')}`);
    setXattr(`${tree}/gone${SECRET}`, 'user.note', `0x${secrets(20).toString('hex')}`);
  }
  const image = scratchPath();
  succeeds('mkfs', image, '--size', '32M', '--from', tree, '-L', `label${SECRET}`, ...flags);
  succeeds('snapshot', 'create', image, `deleted${SECRET}`);
  succeeds('apply', image, '-', '--snapshot', `snap${SECRET}`, {
    input: `rm /gone${SECRET}\nrm /many/${SECRET}7`,
  });
  succeeds('snapshot', 'delete', image, `deleted${SECRET}`);
  // The boot block, the padding of the superblock, and free space.
  for (const [offset, bytes] of [
    [0, 500],
    [2048, 2048],
    [28 << 20, 50_000],
  ])
    writeAt(image, offset, secrets(bytes));
  return image;
}

async function dumped(image, options = {}) {
  const copy = scratchPath();
  await metadump(image, copy, options);
  return copy;
}

const leaks = (image) => ['Zq7Se', 'ecret'].some((part) => fs.readFileSync(image).includes(part));

const problemsOf = (image) =>
  fsck(image, { scrub: true }).then(
    ({ problems }) => problems.map(({ code }) => code).sort(),
    ({ code }) => code,
  );

describe.each([[[]], [['--no-seal']], [['-b', '1024']]])('with %j', (flags) => {
  test('no secret is left, and the copy is a sound volume of the same shape', async () => {
    const image = withSecrets(...flags);
    const [before, copy] = [hashFile(image), await dumped(image)];
    expect([leaks(image), leaks(copy), hashFile(image), await problemsOf(copy)]).toEqual([
      true,
      false,
      before,
      [],
    ]);
    const shapeOf = (volume) =>
      Object.entries(manifestOfImage(volume))
        .map(([path, { type, size }]) => `${path.length} ${type} ${size}`)
        .sort();
    expect(shapeOf(copy)).toEqual(shapeOf(image));
    expect(fs.statSync(copy).blocks * 512).toBeLessThan(1 << 20);
    if (has.kernel && flags.length === 0)
      await expectKernelAccepts(copy, manifestOfImage(copy), snapshotManifests(copy));
  });

  test('nor is one that a stray write has put on any block', async () => {
    const original = fs.readFileSync(withSecrets(...flags));
    const image = scratchPath();
    fs.writeFileSync(image, original);
    const structure = fs.readFileSync(await dumped(image));
    const used = Array.from({ length: 1024 }, (_, index) => index * 4096).filter((at) =>
      structure.subarray(at, at + 4096).some(Boolean),
    );
    expect(used.length).toBeGreaterThan(20);
    for (const at of used) {
      writeAt(image, at, secrets(4096));
      const copy = await dumped(image);
      expect(leaks(copy), `at ${at}`).toBe(false);
      fs.rmSync(copy);
      writeAt(image, at, original.subarray(at, at + 4096));
    }
  });

  test('rotten data is still rotten', async () => {
    const image = withSecrets(...flags);
    writeAt(image, fs.readFileSync(image).indexOf(secrets(20_000)) + 8192, noise(100));
    const problems = await problemsOf(image);
    expect([problems.length > 0, await problemsOf(await dumped(image))]).toEqual([true, problems]);
  });
});

describe.skipIf(!has.corpus).each(['corpus', 'damaged'])('of %s', (set) => {
  test.each(casesOf(set))('fsck finds the same in a metadump of %s', async (name) => {
    const image = unpack(name, set);
    expect(await problemsOf(await dumped(image))).toEqual(await problemsOf(image));
  });
});

test('--keep-names keeps names alone, and no file is replaced unasked', () => {
  const [image, copy] = [withSecrets(), scratchPath()];
  expect(succeeds('metadump', image, copy, '--keep-names').stdout).toMatch(/Not scrambled: names/);
  expect(Object.keys(manifestOfImage(copy))).toEqual(Object.keys(manifestOfImage(image)));
  expect(json('info', copy).label).toBe(`label${SECRET}`);
  for (const text of [SECRET + SECRET, `/target/${SECRET}`])
    expect(fs.readFileSync(copy).includes(text)).toBe(false);
  fails(1, /already exists/, 'metadump', image, copy);
  fails(2, /the image itself/, 'metadump', image, image, '--overwrite');
});
