import { describe, test, expect } from 'vitest';
import { fsck } from '../../lib';
import { POLICIES } from '../../lib/clean/policies';
import { json, succeeds } from '../support/cli';
import { expectedStates, unpack } from '../support/volumes/corpus';
import { expectKernelAccepts } from '../support/kernel';
import { has } from '../support/needs';

describe.skipIf(!has.corpus || !has.kernel).each(['garbage', 'full', 'cleaned'])(
  '%s, which Linux wrote',
  (name) => {
    test.each(Object.keys(POLICIES))('is cleaned by %s', async (policy) => {
      const image = unpack(name);
      const result = json('clean', image, '--policy', policy, '--protect', '0', '--all');
      expect(result.freeAfter - result.freeBefore).toBeGreaterThan(
        { garbage: 30e6, full: 8e6, cleaned: 1e6 }[name],
      );
      expect((await fsck(image, { scrub: true })).problems).toEqual([]);
      const { latest, snapshots } = expectedStates(name);
      await expectKernelAccepts(image, latest, snapshots);
    });

    test('is defragmented, shrunk to the least and grown again', async () => {
      const image = unpack(name);
      const { extentsBefore, extentsAfter } = json('defrag', image);
      expect(extentsAfter).toBeLessThanOrEqual(extentsBefore);
      const { size, sizeBefore } = json('resize', image, 'min');
      expect(size).toBeLessThan(sizeBefore);
      succeeds('resize', image, size + (4 << 20));
      const { latest, snapshots } = expectedStates(name);
      await expectKernelAccepts(image, latest, snapshots);
    });
  },
);
