import { expect, test } from 'vitest';
import { DoubtReport } from '../../lib/tree/doubt-report';

test('the way to a deep file is checked with one listing of each directory', () => {
  let listings = 0;
  const directory = (depth) => ({
    type: 'dir',
    unverified: () => (depth === 250 ? 'its log fails' : undefined),
    entries: () => (listings++, [{ name: 'd', load: () => directory(depth + 1) }]),
  });
  const report = new DoubtReport();
  report.noteWayTo('/d'.repeat(300), directory(0));
  expect(report.skipped).toMatchObject([{ reason: 'it may be wrong, since its log fails' }]);
  expect(listings).toBe(300);
});
