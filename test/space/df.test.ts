import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { clean, spaceUsage } from '../../lib';
import { fails, succeeds } from '../support/cli';
import { saveDevice } from '../support/crash';
import { scratchPath } from '../support/scratch';
import { churned } from '../support/volumes/churned';

describe('df', () => {
  test('accounts for every byte, and says what releasing a snapshot would free', async () => {
    const { volume } = await churned();
    const usage = spaceUsage(volume);
    const parts = ['current', 'snapshotsTotal', 'checkpoints', 'dead', 'metadata', 'reserved', 'free'];
    expect(parts.reduce((sum, part) => sum + usage[part], 0)).toBe(usage.size);
    // Twelve cold files of 9 blocks, files of 49 and 40, a node for each of those, the root and the names.
    expect(usage.current).toBe((12 * 9 + 49 + 40 + 14 + 2) * 1024);
    expect(usage.snapshots).toMatchObject([{ name: 'kept', exclusive: usage.snapshotsTotal }]);
    expect((await clean(volume, { all: true })).heldBySnapshots).toBe(usage.snapshotsTotal);
    expect(spaceUsage(volume)).toMatchObject({
      current: usage.current,
      checkpoints: expect.toSatisfy((bytes) => bytes < usage.checkpoints / 10),
    });
  });

  test('draws a map, and a page in which names are only text', async () => {
    const [image, page] = [saveDevice((await churned()).device), scratchPath('page.html')];
    succeeds('snapshot', 'create', image, '<script>alert(1)</script>');
    expect(succeeds('df', image, '--map', '--html', page).stdout).toMatch(
      /only kept[^]*[▁-█]{5}.*·[^]*90-100% +\d+/,
    );
    expect(fs.readFileSync(page, 'utf8')).toMatch(/&#60;script&#62;/);
    expect(fs.readFileSync(page, 'utf8')).not.toMatch(/<script|https?:|src=/);
    fails(2, /not a page/, 'df', image, '--html', image);
  });
});
