import { execFileSync } from 'node:child_process';
import { onTestFinished } from 'vitest';

/** A loop device over `file`, until the test ends. */
export function attachLoop(file, ...flags) {
  const device = execFileSync('losetup', ['--find', '--show', ...flags, file], { encoding: 'utf8' }).trim();
  onTestFinished(() => void execFileSync('losetup', ['--detach', device]));
  return device;
}
