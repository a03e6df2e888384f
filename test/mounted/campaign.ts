import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';

/** In a process of its own, since vitest would compile the built library again and slow it down. */
export async function runCampaign(directory: string, args: string[]) {
  const program = join(import.meta.dirname, directory, 'run.js');
  const campaign = spawn(process.execPath, [program, '--seed', process.env.LFS_SEED || '1', ...args], {
    stdio: ['ignore', 'pipe', 'pipe'],
  });
  let output = '';
  for (const stream of [campaign.stdout, campaign.stderr])
    stream.setEncoding('utf8').on('data', (text) => (output += text));
  const [status] = await once(campaign, 'close');
  return { status, output };
}
