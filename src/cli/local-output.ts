// Only backup sets and replicas can be elsewhere. Any other output with such a name would quietly land on this disk.
import { isRemote } from '../../lib/backup/stores/address.js';
import { usageError, warn } from '../output/report.js';

/** For a file or directory that a command is about to make. */
export function checkLocalOutput(path: string): void {
  if (path === '-')
    throw usageError('this output cannot go to stdout', 'Give it a name, or ./- for that very name.');
  if (!isRemote(path)) return;
  // The rest of an address may hold a password.
  const scheme = /^[^/:]+:\/\//.exec(path)?.[0];
  if (scheme)
    throw usageError(
      `this output must be on this machine, so its name cannot start with ${scheme}`,
      'Give a local path. `lfs backup create` copies a volume to S3 or SFTP.',
    );
  warn(`${path} is taken as a name on this machine, not as HOST:PATH; ./${path} says so`);
}
