import { describe, expect, test } from 'vitest';
import { diff, rollback, Volume } from '../../lib';
import { fails, hashFile, json, succeeds } from '../support/cli';
import { casesOf, expectedStates, unpack } from '../support/volumes/corpus';
import { expectAtomic, loadDevice, onVolume, stateOf } from '../support/crash';
import { expectKernelAccepts, expectKernelRecoversAlike } from '../support/kernel';
import { manifestOf, manifestOfImage, withVolume } from '../support/manifest';
import { has } from '../support/needs';
import { noise } from '../support/random';
import { makeTree } from '../support/volumes/sample-tree';

describe.skipIf(!has.corpus || !has.kernel)('changing volumes that Linux wrote', () => {
  test.each([
    ['crash-checkpoints', { recoveredCheckpoints: [10, 11, 12], recoveredBlocks: 0 }],
    ['crash-fdatasync', { recoveredBlocks: 116, droppedLogs: 0 }],
    ['crash-midwrite', { recoveredBlocks: 0, droppedLogs: expect.toSatisfy((count) => count > 1) }],
    ['crash-orphan', { recoveredBlocks: 0 }],
  ])('after rollforward, %s mounts with no recovery', async (name, report) => {
    const image = unpack(name);
    const before = hashFile(image);
    const planned = json('rollforward', image, '--dry-run');
    expect(planned).toMatchObject({ needed: true, ...report });
    expect(hashFile(image)).toBe(before);
    expect(json('rollforward', image)).toEqual(planned);
    expect(json('info', image)).toMatchObject({ clean: true, checkpoint: planned.checkpoint });
    await expectKernelAccepts(image, expectedStates(name).latest, {}, { tolerate: ['orphan-inode'] });
  });

  test('a cut rollforward loses no fdatasync block', async () => {
    const states = await expectAtomic(
      'fdatasync',
      loadDevice(unpack('crash-fdatasync')),
      onVolume((volume) => volume.rollForward()),
      { tries: 1 },
    );
    await expectKernelRecoversAlike(
      [0.3, 0.6, 0.8, 0.9].map((share) => states[Math.floor(states.length * share)]),
    );
  });

  test.each(['snapshots', 'cleaned', 'resized', 'crash-midwrite', 'empty'])(
    '%s takes a sync, a snapshot and a rollback',
    async (name) => {
      const image = unpack(name);
      const { latest, snapshots } = expectedStates(name);
      const start = json('info', image).checkpoint;
      const { checkpoint } = json(
        'sync',
        image,
        makeTree({ 'dir/file': noise(600_000) }),
        '--to',
        '/added',
        '--snapshot',
        'ours',
      );
      const synced = manifestOfImage(image);
      succeeds('snapshot', 'rollback', image, start);
      await expectKernelAccepts(image, latest, { ...snapshots, [checkpoint]: synced });
      expect(succeeds('ls', image, '/added/dir', '--at', 'ours').stdout).toBe('file\n');
    },
  );

  test('a full volume refuses data, and stays as it was', () => {
    const image = unpack('full');
    const before = stateOf(image);
    fails(1, /is full/, 'sync', image, makeTree({ file: noise(30 << 20) }));
    expect(stateOf(image)).toEqual(before);
  });

  test.each(casesOf('corpus').filter((name) => ['snapshots', 'block1k', 'victim'].includes(name)))(
    'diff and rollback agree with the manifests of %s',
    async (name) => {
      const image = unpack(name);
      const { latest, snapshots } = expectedStates(name);
      const volume = Volume.open(image, { writable: true });
      const newest = volume.resolve('latest');
      for (const [cno, old] of Object.entries(snapshots)) {
        const changes = diff(volume, cno, newest);
        const moved = (path) =>
          changes.some(
            ({ from, path: to }) => from && [from, to].some((top) => `${path}/`.startsWith(`${top}/`)),
          );
        const facts = (entry) => entry?.type !== 'dir' && JSON.stringify({ ...entry, nlink: 0 });
        const differing = Object.keys({ ...old, ...latest }).filter(
          (path) => (old[path] ?? latest[path]).type !== 'dir' && facts(old[path]) !== facts(latest[path]),
        );
        const reported = changes.filter(({ type }) => type !== 'dir').map(({ path }) => path);
        expect(new Set(reported.filter((path) => !moved(path)))).toEqual(
          new Set(differing.filter((path) => !moved(path))),
        );
        await rollback(volume, cno);
        expect(manifestOf(volume.root())).toEqual(old);
      }
      volume.close();
      expect(withVolume(image, (after) => manifestOf(after.root(newest)))).toEqual(latest);
    },
  );
});
