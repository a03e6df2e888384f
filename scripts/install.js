// Installs the development dependencies if they are missing, so that a fresh clone needs no first step.
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { undoLinkToTemporaryClone } from './git-install.js';

const root = new URL('..', import.meta.url);
undoLinkToTemporaryClone(root);
if (!existsSync(new URL('node_modules/typescript/package.json', root))) {
  // While npm prepares a git dependency, it passes on settings (--global, --omit) meant for the outer install.
  const flags = ['--ignore-scripts', '--include=dev', '--global=false', '--location=project', '--prefix=.'];
  execFileSync('npm', ['ci', ...flags], { cwd: root, stdio: ['ignore', 2, 2] });
}
