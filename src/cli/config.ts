import { Config, settings } from '@oclif/core';
import { fileURLToPath } from 'node:url';

/** The list of commands, for help and completion. Running one does not need it, and is much quicker without. */
export function loadConfig(): Promise<Config> {
  // Otherwise oclif loads TypeScript to look for sources.
  settings.enableAutoTranspile = false;
  // Without it oclif asks for the user's passwd entry, which a container may lack.
  process.env.SHELL ??= 'sh';
  const root = fileURLToPath(new URL('../../..', import.meta.url));
  return Config.load({ root, userPlugins: false, devPlugins: false });
}
