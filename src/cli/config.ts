import { Config } from '@oclif/core/config';
import { settings } from '@oclif/core/settings';
import { packageRoot } from '../../lib/base/host/package.js';

/** The list of commands, for help and completion. Running one does not need it, and is much quicker without. */
export function loadConfig(): Promise<Config> {
  // Otherwise oclif loads TypeScript to look for sources.
  settings.enableAutoTranspile = false;
  // Without it oclif asks for the user's passwd entry, which a container or a rescue disk may lack.
  process.env.SHELL ??= 'sh';
  return Config.load({ root: packageRoot(), userPlugins: false, devPlugins: false });
}
