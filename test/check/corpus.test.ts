import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { hashFile, json, lfs, succeeds } from '../support/cli';
import { caseFile, casesOf, expectedStates, unpack } from '../support/volumes/corpus';
import { expectKernelAccepts } from '../support/kernel';
import { manifestOfDirectory, manifestOfImage, mapManifest, snapshotManifests } from '../support/manifest';
import { has, isRoot } from '../support/needs';
import { scratchPath } from '../support/scratch';

function fsck(...args) {
  const { status, stdout } = lfs('fsck', ...args, '--json');
  return { status, ...JSON.parse(stdout) };
}

describe.skipIf(!has.corpus)('fsck on volumes that Linux wrote', () => {
  test.each(casesOf('corpus').filter((name) => name !== 'crash-orphan'))(
    '%s raises no alarm, and -p leaves it clean',
    (name) => {
      const image = unpack(name);
      expect(fsck(image, '-fn', '--scrub')).toMatchObject({ status: 0, problems: [], modified: false });
      expect(fsck(image, '-fp')).toMatchObject({
        status: 0,
        problems: [],
        modified: name.startsWith('crash'),
      });
      expect(fsck(image, '-n')).toMatchObject({ status: 0, recovery: null, unfinishedDeletes: 0 });
      expect(manifestOfImage(image)).toEqual(expectedStates(name).latest);
    },
  );

  test.skipIf(!has.kernel)('the inode that crash-orphan leaked is found, and -p frees it', async () => {
    const image = unpack('crash-orphan');
    expect(fsck(image, '-n')).toMatchObject({
      status: 4,
      problems: [{ code: 'orphan-inode', fixed: false }],
    });
    expect(fsck(image, '-p')).toMatchObject({
      status: 1,
      problems: [{ code: 'orphan-inode', fixed: true, cost: null }],
    });
    await expectKernelAccepts(image, expectedStates('crash-orphan').latest);
  });

  describe.each(casesOf('damaged').filter((name) => name !== 'data-bit-flip'))('damaged/%s', (name) => {
    const mayLose = () =>
      JSON.parse(fs.readFileSync(caseFile(name, 'case.json', 'damaged'), 'utf8')).may_lose;
    const others = (manifest, lost = mayLose()) =>
      mapManifest(manifest, (entry, path) => !lost.includes(path) && entry);

    test.skipIf(!has.kernel)('is found, repaired, undone, and accepted by the kernel', async () => {
      const [image, undoFile] = [unpack(name, 'damaged'), scratchPath('undo')];
      const damaged = hashFile(image);
      expect(fsck(image, '-fn').status).toBe(4);
      expect(fsck(image, '-fy', '--undo-file', undoFile).status).toBe(1);
      succeeds('undo', image, undoFile);
      expect(hashFile(image)).toBe(damaged);

      expect(fsck(image, '-fy').status).toBe(1);
      const { latest, snapshots } = expectedStates('victim');
      expect(others(manifestOfImage(image))).toEqual(others(latest));
      expect(snapshotManifests(image)).toEqual(snapshots);
      await expectKernelAccepts(image, manifestOfImage(image), snapshots);
    });

    test.skipIf(!isRoot)('is salvaged', () => {
      const copy = scratchPath('salvaged');
      expect([0, 3]).toContain(lfs('salvage', unpack(name, 'damaged'), copy).status);
      expect(others(manifestOfDirectory(copy))).toEqual(others(expectedStates('victim').latest));
    });
  });

  test('a flipped bit of data shows only with --scrub, which names the file and its snapshots', () => {
    const image = unpack('data-bit-flip', 'damaged');
    expect(json('fsck', image, '-n').problems).toEqual([]);
    const problem = {
      code: 'log-checksum',
      fixed: false,
      paths: expect.arrayContaining(['/sizes/5242897']),
      snapshots: [3, 5],
    };
    expect(fsck(image, '-y', '--scrub')).toMatchObject({ status: 4, modified: true, problems: [problem] });
    expect(lfs('salvage', image, scratchPath('salvaged'), '--no-owner').stdout).toMatch(
      /^doubtful +\/sizes\/5242897: /m,
    );
  });
});
