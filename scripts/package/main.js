// npm run package -- DIR. The same commit, Node and system libraries give the same bytes.
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, join, resolve } from 'node:path';
import { makeDeb } from './deb.js';
import { PackagingError, releaseTime } from './host.js';
import { stage } from './stage.js';
import { makeTarball } from './tarball.js';

function makePackages(directory, work) {
  if (process.platform !== 'linux')
    throw new PackagingError('The packages are for Linux, and are built on it.');
  const time = releaseTime();
  fs.mkdirSync(directory, { recursive: true });
  const staged = join(work, 'staged');
  stage(staged, time);
  for (const make of [makeTarball, makeDeb]) {
    const made = make(staged, time);
    const target = join(directory, basename(made));
    fs.copyFileSync(made, `${target}.partial`);
    fs.renameSync(`${target}.partial`, target);
    console.log(target);
  }
}

const [directory = 'packages', ...extra] = process.argv.slice(2);
if (extra.length > 0 || directory.startsWith('-')) {
  console.error('usage: npm run package -- [DIR]');
  process.exit(2);
}
process.umask(0o022);
const work = fs.mkdtempSync(join(tmpdir(), 'lfs-package-'));
try {
  // npm runs scripts in the project's directory, and remembers where it was called.
  const caller = process.env.npm_lifecycle_event === 'package' && process.argv[2] && process.env.INIT_CWD;
  makePackages(resolve(caller || '.', directory), work);
} catch (error) {
  if (!(error instanceof PackagingError) && !error.syscall) throw error;
  console.error(`error: ${error.message}`);
  process.exitCode = 1;
} finally {
  fs.rmSync(work, { recursive: true, force: true });
}
