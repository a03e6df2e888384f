import type { SpawnSyncOptions, SpawnSyncReturns } from 'node:child_process';
import { createRequire } from 'node:module';

/** For the fallbacks of native calls. They are rare, so node:child_process is loaded only for them. */
export function runProgram(
  name: string,
  args: string[],
  options: SpawnSyncOptions = {},
): SpawnSyncReturns<Buffer> {
  const { spawnSync } = createRequire(import.meta.url)(
    'node:child_process',
  ) as typeof import('node:child_process');
  return spawnSync(name, args, { ...options, encoding: 'buffer' });
}
