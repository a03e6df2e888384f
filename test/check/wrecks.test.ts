// Compound damage to volumes that Linux has aged. test/wrecks/run.js lists the settings.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { has, hasUml, qemuKernel } from '../support/needs';
import { scratchDirectory } from '../support/scratch';

test.skipIf(!has.kernel).each(['unsealed', 'sealed'])(
  'fsck and salvage keep what a wreck has left, and name all the rest: %s',
  async (kind) => {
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
          LFS_WRECK_SEALED: kind === 'sealed' ? '1' : '',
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
