// A quick share of the campaign of wraps. test/mounted/wraps/run.js lists the settings.
import { expect, test } from 'vitest';
import { hasUml } from '../support/needs';
import { runCampaign } from './campaign';

const runWraps = (...args: string[]) => runCampaign('wraps', ['--wraps', '2', ...args]);

test.skipIf(!hasUml)('rot is mended while lfs cleans, through kills and a power cut', async () => {
  const { status, output } = await runWraps('--cleaner', 'lfs');
  expect(status, output).toBe(0);
});

test.skipIf(!hasUml)('beside nilfs_cleanerd, each rotten file is mended or named, and no other', async () => {
  const { status, output } = await runWraps('--cleaner', 'nilfs_cleanerd');
  expect(status, output).toBe(0);
});

test.skipIf(!hasUml)('the campaign fails if nothing mends the rot', async () => {
  const { status, output } = await runWraps('--no-mend');
  expect(output).toMatch(/rot is not mended|a file is wrong/);
  expect(status).toBe(1);
});
