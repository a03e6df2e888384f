import { describe, expect, test } from 'vitest';
import { fails, hashFile, lfs, succeeds } from '../support/cli';
import { has } from '../support/needs';
import { noise } from '../support/random';
import { scratchPath } from '../support/scratch';
import { makeTree, writeAt } from '../support/volumes/sample-tree';
import { run } from '../support/xattrs';

const SIZE = 320 << 20;

describe.skipIf(!has.tools).each([1024, 4096])(
  'a disk with traces of a volume and of an ext4 with blocks of %i',
  (blockSize) => {
    /** Each is made at its own time, and neither has a first or last superblock left. */
    function diskWithBoth(volumeTime, extTime) {
      const image = scratchPath();
      const tree = makeTree({ file: noise(6 << 20) });
      const steps = [
        () =>
          succeeds('mkfs', image, '-fK', '--from', tree, { env: { SOURCE_DATE_EPOCH: String(volumeTime) } }),
        () =>
          run(
            `E2FSPROGS_FAKE_TIME=${extTime} mke2fs -qFt ext4 -N 64 -O ^resize_inode -b ${blockSize} -E nodiscard "$1"`,
            image,
          ),
      ];
      run(`truncate -s ${SIZE} "$1"`, image);
      for (const step of volumeTime < extTime ? steps : steps.reverse()) step();
      for (const offset of [1024, SIZE - 4096]) writeAt(image, offset, Buffer.alloc(1024));
      return image;
    }

    test('is left to e2fsck if the ext4 came later', () => {
      const image = diskWithBoth(1_700_000_000, 1_800_000_000);
      const before = hashFile(image);
      const { stderr } = fails(8, /formatted as ext4/, 'fsck', '-y', image);
      expect(hashFile(image)).toBe(before);
      run(`${/`(e2fsck -b \d+)`/.exec(stderr)[1]} -y "$1" || [ $? = 1 ]`, image);
    });

    test('is repaired if the volume came later', () => {
      expect(lfs('fsck', '-y', diskWithBoth(1_800_000_000, 1_700_000_000)).status).toBe(1);
    });
  },
);
