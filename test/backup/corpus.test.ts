import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { json, shell, succeeds, hashFile } from '../support/cli';
import { expectedStates, unpack } from '../support/volumes/corpus';
import { expectKernelAccepts } from '../support/kernel';
import { manifestOfImage, snapshotManifests } from '../support/manifest';
import { has } from '../support/needs';
import { scratchPath } from '../support/scratch';

const CASES = ['block1k', 'snapshots', 'cleaned', 'crash-fdatasync'];

describe.skipIf(!has.corpus || !has.kernel).each(CASES)('%s, which Linux wrote,', (name) => {
  test('is sent to another geometry, snapshot by snapshot, with both sides cleaned on the way', async () => {
    const [source, target] = [unpack(name), scratchPath()];
    const { latest, snapshots } = expectedStates(name);
    succeeds('mkfs', target, '--size', '200M', '--block-size', 2048, '--blocks-per-segment', 512);
    const newest = json('snapshot', 'create', source, 'newest').cno;
    const arrived = {};
    let parent = '';
    for (const [cno, manifest] of Object.entries({ ...snapshots, [newest]: latest })) {
      const sent = shell(`lfs send "$1" ${cno} ${parent} | lfs receive "$2" --json`, source, target);
      expect(sent.status, sent.stderr).toBe(0);
      arrived[JSON.parse(sent.stdout).cno] = manifest;
      parent = `--parent ${cno}`;
      for (const image of [source, target]) succeeds('clean', image, '--all', '--protect', 0);
    }
    const dates = (image) => json('snapshot', 'list', image).map(({ name, created }) => [name, created]);
    expect(dates(target)).toEqual(dates(source));
    await expectKernelAccepts(target, latest, arrived);
  });

  test('is backed up before and after cleaning, and restored without each directory in turn', async () => {
    const source = unpack(name);
    const directories = [0, 1, 2].map(() => scratchPath());
    succeeds('backup', 'create', source, ...directories, '--parity');
    succeeds('clean', source, '--all', '--protect', 0);
    succeeds('backup', 'create', source, ...directories);
    const { latest, snapshots } = expectedStates(name);
    for (const generation of [1, 2]) {
      const images = directories.map((lost) => {
        const image = scratchPath();
        fs.renameSync(lost, `${lost}.away`);
        succeeds('backup', 'restore', image, ...directories, '--generation', generation);
        fs.renameSync(`${lost}.away`, lost);
        return image;
      });
      expect(new Set(images.map(hashFile)).size).toBe(1);
      if (generation === 2) await expectKernelAccepts(images[0], latest, snapshots);
      else expect([manifestOfImage(images[0]), snapshotManifests(images[0])]).toEqual([latest, snapshots]);
    }
  });
});
