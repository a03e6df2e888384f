import fs from 'node:fs';
import { expect, test } from 'vitest';
import { mkfs, Volume } from '../../lib';
import { json, lfs, succeeds } from '../support/cli';
import { scratchPath } from '../support/scratch';
import { IN_FULL } from '../support/needs';

test.runIf(IN_FULL)('directories nested 10,000 deep overflow no stack', async () => {
  const [image, repacked, received] = [scratchPath(), scratchPath(), scratchPath()];
  const file = `${'/d'.repeat(10_000)}/file`;
  await mkfs(image, { size: 64 << 20, blockSize: 1024 });
  const volume = Volume.open(image, { writable: true });
  await volume.transact((transaction) => {
    transaction.mkdir(file.slice(0, -5), { recursive: true });
    transaction.writeFile(file, 'deep');
    transaction.link(file, `${'/d'.repeat(5000)}/link`);
  });
  volume.close();
  const tree = scratchPath();
  succeeds('extract', image, tree);
  succeeds('extract', image, tree, '--overwrite');
  succeeds('mkfs', repacked, '--from', tree);
  succeeds('mkfs', received, '--size', '200M');
  succeeds('receive', received, { input: succeeds('send', image, 'latest').bytes });
  for (const copy of [repacked, received]) {
    expect(json('ls', copy, file)).toMatchObject([{ links: 2 }]);
    expect(succeeds('cat', copy, file).stdout).toBe('deep');
    succeeds('fsck', '-fn', copy);
  }
  for (const command of [['ls', '-R'], ['diff', 1], ['extract', '-', '--tar'], ['defrag']])
    succeeds(command[0], image, ...command.slice(1), { stdio: ['ignore', 'ignore', 'pipe'] });
  succeeds('apply', image, '-', { input: 'rm -r /d' });
  expect(json('ls', image)).toEqual([]);
});

test('the largest sparse volume that the host allows takes no space, and opens', () => {
  const image = scratchPath();
  const size = [16_384, 16_383, 1024].find(
    (gibibytes) => lfs('mkfs', image, '--size', `${gibibytes}G`).status === 0,
  );
  expect(json('info', image).size).toBe(size * 2 ** 30);
  succeeds('snapshot', 'create', image);
  succeeds('fsck', '-fn', image);
  expect(fs.statSync(image).blocks * 512).toBeLessThan(1 << 20);
});
