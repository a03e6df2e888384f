// Compound damage to volumes that Linux has aged. test/wrecks/run.js lists the settings.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { has, hasUml, qemuKernel } from '../support/needs';
import { scratchDirectory } from '../support/scratch';

/** For chosen cases, which need the frozen volumes, and are spared the slowest trials. */
const REPLAY = { LFS_WRECK_LINUX: '0', LFS_WRECK_TWINS: '100', LFS_SEED: '' };

test.skipIf(!has.kernel).each([
  ['unsealed', {}],
  ['sealed', { LFS_WRECK_SEALED: '1' }],
  [
    'where the seal of a later log lies over an old checkpoint',
    { ...REPLAY, LFS_WRECK_SEALED: '1', LFS_WRECK_ID: 'wide/77' },
  ],
  [
    'where planned reads meet the summaries of destroyed inodes in another order',
    { ...REPLAY, LFS_WRECK_SEALED: '1', LFS_WRECK_TWINS: '1', LFS_WRECK_ID: 'small/120' },
  ],
  [
    'with outside seals, where the end of a checkpoint is lost, and where summaries are stale or misdirected',
    {
      ...REPLAY,
      LFS_WRECK_OUTSIDE: 'sound',
      LFS_WRECK_ID: 'small/54,small/18,small/36',
      LFS_WRECK_LINUX: '0.3',
    },
  ],
  [
    'with outside seals that are stale, damaged, cut short, of another history or of another volume',
    { ...REPLAY, LFS_WRECK_OUTSIDE: 'harmed', LFS_WRECK_ID: 'small/15,small/6,small/12,wide/68,small/39' },
  ],
])(
  'fsck and salvage keep what a wreck has left, and name all the rest: %s',
  async (_, settings) => {
    // In a process of its own, since vitest would compile the built library again and slow it down.
    const campaign = spawn(
      process.execPath,
      [
        ...process.execArgv.filter((flag) => flag.startsWith('--max-old')),
        join(import.meta.dirname, '../wrecks/run.js'),
      ],
      {
        env: {
          LFS_WRECK_CACHE: scratchDirectory(),
          ...(!hasUml && { LFS_WRECK_QEMU: qemuKernel }),
          ...process.env,
          ...settings,
        },
        stdio: ['ignore', 'pipe', 'pipe'],
      },
    );
    let output = '';
    for (const stream of [campaign.stdout, campaign.stderr])
      stream.setEncoding('utf8').on('data', (text) => (output += text));
    const [status] = await once(campaign, 'close');
    expect(status, output).toBe(0);
    console.log(output);
  },
  6 * 3_600_000,
);
