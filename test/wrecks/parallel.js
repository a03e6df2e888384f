// Shares a campaign between processes. This file is also what they run.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { agedVolume } from './volumes/age.js';
import { runCampaign } from './campaign.js';

const runShare = (ids, settings) =>
  runCampaign(ids, settings, (done) => done % 100 === 0 && console.error(`${done} of ${ids.length} cases`));

export async function runInParallel(ids, settings, jobs) {
  if (jobs <= 1) return runShare(ids, settings);
  // Linux does not age a volume the same way twice, so that comes first.
  for (const name of new Set(ids.map((id) => id.split('/')[0]))) await agedVolume(name, settings);
  const shares = await Promise.all(
    Array.from({ length: jobs }, async (_, job) => {
      const child = fork(import.meta.filename, ['--share']);
      const scratch = fs.mkdtempSync(join(settings.scratch, 'job-'));
      const share = ids.slice(
        Math.floor((job * ids.length) / jobs),
        Math.floor(((job + 1) * ids.length) / jobs),
      );
      child.send([share, { ...settings, scratch }]);
      const [result] = await Promise.race([once(child, 'message'), once(child, 'exit')]);
      if (!result?.cases) throw new Error('A process of the campaign has died.');
      child.disconnect();
      return result;
    }),
  );
  return {
    cases: shares.flatMap(({ cases }) => cases),
    mounted: shares.reduce((sum, { mounted }) => sum + mounted, 0),
  };
}

if (process.argv[2] === '--share')
  process.on('message', async ([ids, settings]) => process.send(await runShare(ids, settings)));
