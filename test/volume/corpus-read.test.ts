import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { hashFile, json, lfs, succeeds } from '../support/cli';
import { caseFile, casesOf, expectedStates, unpack } from '../support/volumes/corpus';
import {
  manifestOfDirectory,
  manifestOfImage,
  mapManifest,
  snapshotManifests,
  withVolume,
} from '../support/manifest';
import { has, isRoot } from '../support/needs';
import { scratchPath } from '../support/scratch';

const table = (name, file) =>
  fs
    .readFileSync(caseFile(name, file), 'utf8')
    .trim()
    .split('\n')
    .slice(1)
    .map((line) => line.trim().split(/\s+/));

describe.skipIf(!has.corpus)('volumes that Linux wrote', () => {
  test.each(casesOf('corpus'))('%s reads as the kernel read it, and is not written to', (name) => {
    const image = unpack(name);
    const before = hashFile(image);
    const { latest, snapshots } = expectedStates(name);
    expect(manifestOfImage(image)).toEqual(latest);
    expect(snapshotManifests(image)).toEqual(snapshots);
    withVolume(image, (volume) => {
      const listed = volume
        .checkpoints()
        .map(({ cno, snapshot, blocks, inodes }) => [cno, snapshot ? 'ss' : 'cp', blocks, inodes].join());
      expect(listed).toEqual(
        table(name, 'lscp.txt').map(([cno, , , mode, , blocks, inodes]) =>
          [cno, mode, blocks, inodes].join(),
        ),
      );
      expect(volume.info().clean).toBe(!name.startsWith('crash'));
      expect(volume.warnings).toEqual([]);
    });
    expect(hashFile(image)).toBe(before);
  });

  test.each(casesOf('corpus'))('%s dumps whole, and agrees with dumpseg', (name) => {
    const dump = json('dump', unpack(name), 'all');
    const theirs = fs.readFileSync(caseFile(name, 'dumpseg-0-1.txt'), 'utf8');
    const used = new Set(dump.segs.filter(({ kind }) => kind === 'segment').map(({ segment }) => segment));
    const inFirstTwo = (block) =>
      [0, 1]
        .filter((segment) => used.has(segment))
        .includes(Math.floor(block / dump.info[0].blocksPerSegment));
    const expected = [
      ...theirs.matchAll(
        /^ {8}(?:vblocknr = (\d+), )?(?:blkoff = (\d+), )?(?:level = \d+, )?blocknr = (\d+)$/gm,
      ),
    ]
      .map(([, virtual, key, block]) => [block, virtual, key])
      .filter(([block]) => inFirstTwo(Number(block)));
    const ours = dump.segs.filter(({ kind, block }) => kind === 'binfo' && inFirstTwo(block));
    expect(ours.map(({ block, virtual, key }) => [block, virtual, key].join())).toEqual(
      expected.map((fields) => fields.join()),
    );
    expect(dump.sb[0].uuid).toBe(
      /UUID:\s+(\S+)/.exec(fs.readFileSync(caseFile(name, 'superblock.txt'), 'utf8'))[1],
    );
  });

  test.skipIf(!isRoot)('tree extracts with everything kept, and its 5 GiB file stays sparse', () => {
    const destination = scratchPath('out');
    succeeds('extract', unpack('tree'), destination);
    const { latest } = expectedStates('tree');
    expect(manifestOfDirectory(destination)).toEqual(latest);
    const [huge] = Object.keys(mapManifest(latest, (entry) => entry.size > 2 ** 32));
    expect(fs.statSync(destination + huge).blocks * 512).toBeLessThan(2 ** 20);
  });

  test.each(casesOf('damaged'))(
    'damaged/%s gives errors but no crash, and dump shows what it can',
    (name) => {
      const image = unpack(name, 'damaged');
      for (const args of [['info'], ['ls', '-lR'], ['extract', '-', '--tar']])
        expect([0, 1, 3]).toContain(lfs(args[0], image, ...args.slice(1)).status);
      const { stdout } = lfs('dump', image, 'sb', 'segs');
      if (name !== 'both-superblocks') expect(stdout).toMatch(/^log .* dataChecksum=ok$/m);
    },
  );
});
