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
    /** Each is dated by its own clock. By default neither has a first or last superblock left. */
    function diskWithBoth(volumeTime, extTime, options = {}) {
      const { isExtLast = volumeTime < extTime, erased = [1024, SIZE - 4096], extSize = '' } = options;
      const image = scratchPath();
      const tree = makeTree({ file: noise(6 << 20) });
      const steps = [
        () =>
          succeeds('mkfs', image, '-fK', '--from', tree, { env: { SOURCE_DATE_EPOCH: String(volumeTime) } }),
        () =>
          run(
            `E2FSPROGS_FAKE_TIME=${extTime} mke2fs -qFt ext4 -N 64 -O ^resize_inode -b ${blockSize} -E nodiscard "$1" ${extSize}`,
            image,
          ),
      ];
      run(`truncate -s ${SIZE} "$1"`, image);
      for (const step of isExtLast ? steps : steps.reverse()) step();
      for (const offset of erased) writeAt(image, offset, Buffer.alloc(1024));
      return image;
    }

    test('is left to e2fsck if the ext4 came later', () => {
      const image = diskWithBoth(1_700_000_000, 1_800_000_000);
      const before = hashFile(image);
      const { stderr } = fails(8, /formatted as ext4/, 'fsck', '-y', image);
      expect(hashFile(image)).toBe(before);
      run(`${/`(e2fsck -b \d+)`/.exec(stderr)[1]} -y "$1" || [ $? = 1 ]`, image);
    });

    test('is left to e2fsck also if the ext4 is smaller, and has spared the last superblock', () => {
      const image = diskWithBoth(1_700_000_000, 1_800_000_000, { erased: [1024], extSize: '256M' });
      fails(8, /formatted as ext4[^]*copy the disk first/, 'fsck', '-y', image);
    });

    test('is repaired if its last superblock shows that a clock was wrong', () => {
      const image = diskWithBoth(1_700_000_000, 1_800_000_000, { isExtLast: false, erased: [1024] });
      expect(lfs('fsck', '-y', image).status).toBe(1);
    });

    test('is repaired whatever the clocks say if the user names the offset', () => {
      const image = diskWithBoth(1_700_000_000, 1_800_000_000, { isExtLast: false });
      fails(8, /--offset 0/, 'fsck', '-y', image);
      expect(lfs('fsck', '-y', '--offset', '0', image).status).toBe(1);
      succeeds('fsck', '-fn', '--scrub', image);
    });

    test('is repaired if the volume came later', () => {
      expect(lfs('fsck', '-y', diskWithBoth(1_800_000_000, 1_700_000_000)).status).toBe(1);
    });
  },
);
