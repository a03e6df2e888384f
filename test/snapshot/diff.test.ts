import { describe, expect, test } from 'vitest';
import {
  applyScript,
  diff,
  history,
  lookup,
  MemoryDevice,
  mkfs,
  readFile,
  rollback,
  Volume,
} from '../../lib';
import { audit } from '../support/audit';
import { manifestOf } from '../support/manifest';
import { noise } from '../support/random';
import { makeTree } from '../support/volumes/sample-tree';

const host = makeTree({ one: 'one', two: 'two!', big: noise(2 << 20) });

/** Checkpoint 2 holds the starting tree, and each script makes one more. */
async function volumeAfter(...scripts) {
  const device = new MemoryDevice(64 << 20);
  await mkfs(device, { blockSize: 1024 });
  const volume = Volume.open(device, { writable: true });
  const start =
    'mkdir -p /d/sub\nput @/one /d/sub/f\nput @/big /big\nput @/one /a\nln /a /d/a2\nsymlink a /link';
  for (const [index, script] of [start, ...scripts].entries()) {
    await applyScript(volume, script.replaceAll('@', host).replaceAll(';', '\n'), {
      timeNs: BigInt(index + 1) * 10n ** 15n,
    });
  }
  return volume;
}

const brief = (changes) =>
  changes.map(({ change, from, path }) => [change, from, path].filter(Boolean).join(' '));

describe('diff', () => {
  test.each([
    ['put @/two /a', ['modified /a', 'modified /d/a2']],
    ['truncate 1M /big', ['modified /big']],
    ['chmod 600 /big; chown 5 /d', ['metadata /big', 'metadata /d']],
    ['mkdir /n; put @/one /n/x', ['added /n', 'added /n/x']],
    ['rm -r /d', ['removed /d', 'removed /d/a2', 'removed /d/sub', 'removed /d/sub/f']],
    ['mv /big /d/large', ['renamed /big /d/large']],
    ['mv /d /e; put @/two /e/sub/f', ['renamed /d /e', 'modified /e/sub/f']],
    ['mv /big /b; truncate 5 /b', ['renamed /big /b', 'modified /b']],
    ['mv /big /t; mv /d/sub/f /big; mv /t /d/sub/f', ['renamed /d/sub/f /big', 'renamed /big /d/sub/f']],
    ['put @/two /t; mv /t /big', ['modified /big']],
    ['rm /big; put @/one /new', ['removed /big', 'added /new']],
    ['rm /big; put @/one /big', ['modified /big']],
    ['rm /big; mkdir /big', ['removed /big', 'added /big']],
    ['symlink b /new; mv /new /link', ['modified /link']],
    ['ln /big /big2', ['added /big2']],
  ])('%s', async (script, expected) => expect(brief(diff(await volumeAfter(script), 2))).toEqual(expected));

  test('works backwards, and over several checkpoints', async () => {
    const volume = await volumeAfter('mv /big /b', 'mv /b /c; rm /link');
    expect(brief(diff(volume, 'latest', 2))).toEqual(['renamed /c /big', 'added /link']);
    expect(diff(volume, 3, 3)).toEqual([]);
  });

  test('reads no file data, and of 20,000 inodes only those near the change', async () => {
    const volume = await volumeAfter();
    await volume.transact((transaction) => {
      transaction.mkdir('/many');
      for (let index = 0; index < 20_000; index++) transaction.writeFile(`/many/${index}`, '');
    });
    await volume.transact((transaction) => transaction.writeFile('/big', noise(2 << 20, 'other')));
    const { device } = volume;
    let bytesRead = 0;
    const counted = Volume.open({
      name: 'counted',
      size: device.size,
      read: (into, offset) => ((bytesRead += into.length), device.read(into, offset)),
    });
    for (const look of [() => brief(diff(counted, 3)), () => brief(history(counted, '/big').slice(1))]) {
      bytesRead = 0;
      expect(look()).toEqual(['modified /big']);
      expect(bytesRead).toBeLessThan(64 * 1024);
    }
  });
});

describe('history', () => {
  const story = (volume, path) =>
    history(volume, path).map((version) => `${version.cno} ${brief([version])}`);

  test('follows a file back through renames of itself and of its directory', async () => {
    const volume = await volumeAfter(
      'put @/two /d/sub/f',
      'mkdir /unrelated',
      'mv /d/sub/f /d/g',
      'chmod 600 /d/g',
      'mv /d /e',
      'rm /e/g',
    );
    expect(story(volume, 'e/g')).toEqual([
      '2 added /d/sub/f',
      '3 modified /d/sub/f',
      '5 renamed /d/sub/f /d/g',
      '6 metadata /d/g',
      '7 renamed /d/g /e/g',
      '8 removed /e/g',
    ]);
    expect(story(volume, '/d/sub/f').at(-1)).toBe('5 renamed /d/sub/f /d/g');
    expect(() => history(volume, '/never')).toThrow(/in no checkpoint/);
  });

  test('stays with a path that is saved by renaming over it', async () => {
    expect(story(await volumeAfter('put @/two /tmp', 'mv /tmp /big'), '/big')).toEqual([
      '2 added /big',
      '4 modified /big',
    ]);
  });
});

describe('rollback', () => {
  const EDITS = 'truncate 1M /big; rm -r /d; put @/two /a; mkdir /new; put @/one /new/x';

  test('restores the volume, copies only what died, and can be undone', async () => {
    const volume = await volumeAfter(EDITS);
    const result = await rollback(volume, 2);
    expect(result).toMatchObject({ checkpoint: 4, restored: 2, previous: 3 });
    expect(result.bytesWritten).toBeLessThan(1.2 * 2 ** 20);
    expect(manifestOf(volume.root())).toEqual(manifestOf(volume.root(2)));
    expect(diff(volume, 2)).toEqual([]);
    expect((await rollback(volume, 4)).changed).toBe(false);
    await rollback(volume, 3);
    expect(manifestOf(volume.root())).toEqual(manifestOf(volume.root(3)));
    await audit(volume.device);
  });

  test('restores one path with its parents, and removes one that did not exist', async () => {
    const volume = await volumeAfter(`${EDITS}; symlink new /d`);
    for (const path of ['/d/sub', '/big', '/new/x']) await rollback(volume, 2, { path });
    expect(Object.keys(manifestOf(volume.root()))).toEqual([
      '/a',
      '/big',
      '/d',
      '/d/sub',
      '/d/sub/f',
      '/link',
      '/new',
    ]);
    expect(manifestOf(lookup(volume.root(), '/d/sub'))).toEqual(manifestOf(lookup(volume.root(2), '/d/sub')));
    expect(readFile(volume.root(), '/big').equals(noise(2 << 20))).toBe(true);
    expect(String(readFile(volume.root(), '/a'))).toBe('two!');
    await expect(rollback(volume, 2, { path: '/typo' })).rejects.toThrow(/does not exist/);
    await audit(volume.device);
  });
});
