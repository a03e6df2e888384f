import type { SpawnSyncOptions, SpawnSyncReturns } from 'node:child_process';
import { loadModule } from './package.js';

/** For the fallbacks of native calls. They are rare, so node:child_process is loaded only for them. */
export function runProgram(
  name: string,
  args: string[],
  options: SpawnSyncOptions = {},
): SpawnSyncReturns<Buffer> {
  const { spawnSync } = loadModule<typeof import('node:child_process')>('node:child_process');
  return spawnSync(name, args, { ...options, encoding: 'buffer' });
}
