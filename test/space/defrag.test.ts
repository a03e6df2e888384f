import { expect, test } from 'vitest';
import { defrag, lookup } from '../../lib';
import { audit } from '../support/audit';
import { churned, contents, expectCutsLoseNothing } from '../support/volumes/churned';

test('defrag puts a file in order, and leaves its times and the snapshot alone', async () => {
  const { device, volume } = await churned();
  const [before, { ctime }] = [contents(device), lookup(volume.root(), '/scattered').inode];
  const { rewritten } = await defrag(volume);
  expect(rewritten).toEqual([
    {
      path: '/scattered',
      extentsBefore: expect.toSatisfy((count) => count > 20),
      extentsAfter: expect.toBeOneOf([2, 3]),
    },
  ]);
  expect([contents(device), lookup(volume.root(), '/scattered').inode.ctime]).toEqual([before, ctime]);
  expect((await defrag(volume)).rewritten).toEqual([]);
  await audit(device);
});

test('a power cut during defrag loses nothing', () =>
  expectCutsLoseNothing('defrag', (volume) => defrag(volume)));
