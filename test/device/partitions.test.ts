import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { FileDevice } from '../../lib';
import { readPartitionTable } from '../../lib/device/partitions';
import { fails, hashFile, json, lfs, shell, succeeds } from '../support/cli';
import { stateOf } from '../support/crash';
import { expectKernelAccepts, inKernel } from '../support/kernel';
import { has } from '../support/needs';
import { makeTree, writeAt } from '../support/volumes/sample-tree';
import { scratchFile } from '../support/scratch';

function blankDisk(size = 32 << 20) {
  const path = scratchFile('');
  fs.truncateSync(path, size);
  return path;
}

/** Each slot is a type, a first sector, a count and perhaps a boot flag. */
function writeTable(disk, sector, slots) {
  const table = Buffer.alloc(66);
  slots.forEach(([type, first, count, flag = 0], index) => {
    table.set([flag, 0, 0, 0, type], 16 * index);
    table.writeUInt32LE(first, 16 * index + 8);
    table.writeUInt32LE(count, 16 * index + 12);
  });
  table.writeUInt16LE(0xaa55, 64);
  writeAt(disk, sector * 512 + 446, table);
}

function writeDisklabel(disk, sector, entries) {
  const label = Buffer.alloc(512);
  label.writeUInt32LE(0x82564557);
  label.writeUInt16LE(entries.length, 138);
  entries.forEach(([type, first, count], index) => {
    label.writeUInt32LE(count, 148 + 16 * index);
    label.writeUInt32LE(first, 152 + 16 * index);
    label[160 + 16 * index] = type;
  });
  writeAt(disk, (sector + 1) * 512, label);
}

test.skipIf(!has.kernel)('partitions have the numbers that Linux gives them', async () => {
  const disks = [blankDisk(), blankDisk(), blankDisk()];
  // A slot with no type, two extended partitions, and records that use more than two slots.
  writeTable(disks[0], 0, [
    [0, 100, 50],
    [5, 1000, 4000],
    [0x83, 200, 0],
    [0x85, 6000, 2000],
  ]);
  writeTable(disks[0], 1000, [
    [0x83, 10, 100, 0x33],
    [0x83, 200, 100],
    [5, 1000, 1000],
    [0x83, 9000, 10],
  ]);
  writeTable(disks[0], 2000, [
    [0, 0, 0],
    [0, 10, 100],
    [0x83, 200, 100],
  ]);
  writeTable(disks[0], 6000, [[0x83, 10, 100]]);
  writeTable(disks[1], 0, [
    [0xa9, 100, 900],
    [0xa5, 2000, 1000],
    [5, 4000, 500],
  ]);
  writeTable(disks[1], 4000, [[0x83, 10, 100]]);
  writeDisklabel(disks[1], 100, [
    [9, 116, 300],
    [0, 500, 9],
    [7, 100, 900],
    [7, 50, 500],
    [1, 600, 100],
  ]);
  writeDisklabel(disks[1], 2000, [
    [7, 16, 300],
    [1, 400, 100],
    [0, 0, 1000],
  ]);
  execFileSync('sfdisk', ['-q', disks[2]], { input: 'label: gpt\n,2M\n,2M\n,2M\n' });
  execFileSync('sfdisk', ['-q', '--delete', disks[2], '2']);

  const { output } = await inKernel(
    disks,
    'for disk in $DEVICES; do for part in /sys/block/${disk##*/}/*/partition; do echo $(cat $part ${part%/*}/{start,size}); done | sort -n; echo; done',
  );
  const ours = disks.map((path) => {
    const disk = FileDevice.open(path);
    const { partitions } = readPartitionTable(disk);
    disk.close();
    return partitions.map(({ number, start, size }) => `${number} ${start / 512} ${size / 512}`);
  });
  // Linux also lists each extended partition, as a stub of two sectors.
  const theirs = output
    .trim()
    .split('\n\n')
    .map((lines) => lines.split('\n').filter((line) => !line.endsWith(' 2')));
  expect(ours).toEqual(theirs);
  expect(ours.map(({ length }) => length)).toEqual([6, 7, 2]);
});

describe.skipIf(!has.kernel || !has.tools)(
  'a whole disk that mkfs.nilfs2 has taken, with its old table',
  () => {
    function retakenDisk(fillPartition = ':') {
      const disk = blankDisk();
      writeTable(disk, 0, [[0x83, 2048, 63_488]]);
      expect(shell(`set -e; ${fillPartition}; mkfs.nilfs2 -fq -B 64 -L new "$1"`, disk).status).toBe(0);
      return disk;
    }

    test('is read and written as blkid sees it', async () => {
      const disk = retakenDisk();
      expect(shell('blkid -po value -s LABEL "$1"', disk).stdout).toBe('new\n');
      expect(succeeds('info', disk)).toMatchObject({
        stdout: expect.stringMatching(/Label +new/),
        stderr: '',
      });
      succeeds('sync', disk, makeTree({ file: 'x'.repeat(2 << 20) }), '--to', '/data');
      succeeds('fsck', '-fp', disk);
      fails(1, /lies inside a volume/, 'mkfs', disk, '--partition', 1);
      fails(1, /already holds an LFS volume/, 'mkfs', disk);
      await expectKernelAccepts(disk, stateOf(disk).latest);
    });

    test('is found by its spare superblock, and repaired once the user has chosen it', () => {
      const disk = retakenDisk();
      writeAt(disk, 1024, Buffer.alloc(1024));
      expect(json('info', disk).label).toBe('new');
      fails(8, /--offset 0/, 'fsck', '-y', disk);
      expect(lfs('fsck', '-y', disk, '--offset', 0).status).toBe(1);
      succeeds('fsck', '-fp', disk);
    });

    test.each([
      ['a volume', 'lfs mkfs "$1" --partition 1 -L old'],
      ['an ext4', 'mke2fs -qF -E offset=1048576 "$1" 30M'],
    ])('and %s in the partition, is written only once the user has chosen', (what, fill) => {
      const disk = retakenDisk(fill);
      const before = hashFile(disk);
      const conflict = new RegExp(`as a whole, and also ${what}[^]*--offset 0`);
      expect(succeeds('info', disk)).toMatchObject({
        stdout: expect.stringMatching(/Label +new/),
        stderr: expect.stringMatching(conflict),
      });
      fails(16, conflict, 'fsck', '-p', disk);
      for (const command of [['snapshot', 'create'], ['clean'], ['rollforward'], ['defrag']])
        fails(2, conflict, ...command, disk);
      expect(hashFile(disk)).toBe(before);
      succeeds('snapshot', 'create', disk, '--offset', 0);
      expect(json('info', disk)).toMatchObject({ label: 'new', snapshots: 1 });
    });
  },
);

test('of a whole-disk volume and a later one in a partition, the later is read', () => {
  const disk = blankDisk();
  succeeds('mkfs', disk, '-L', 'old');
  writeTable(disk, 0, [[0x83, 2048, 63_488]]);
  succeeds('mkfs', disk, '-f', '--partition', 1, '-L', 'new');
  expect(json('info', disk).label).toBe('new');
  fails(2, /--partition N/, 'snapshot', 'create', disk);
  succeeds('snapshot', 'create', disk, '--partition', 1);
});
