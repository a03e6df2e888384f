// lfs-VERSION-linux-ARCH.tar.gz, which runs wherever it is unpacked.
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { project, run, setTimes, write } from './host.js';
import { copyLibraries } from './runtime.js';
import { binariesIn, DOCS, HOME, linkCommands } from './stage.js';

/** Returns the path of the archive, which it makes beside `staged`. */
export function makeTarball(staged, time) {
  const [work, name] = [dirname(staged), `lfs-${project.version}-linux-${process.arch}`];
  const prefix = join(work, name);
  fs.cpSync(staged, prefix, { recursive: true });
  linkCommands(prefix, () => 'bin');
  const libraries = copyLibraries(join(prefix, HOME), binariesIn(prefix));
  write(
    join(prefix, DOCS, 'notices/libraries.txt'),
    `${HOME}/libraries holds these files of the machine that built the package:\n\n${libraries.join('\n')}

The GNU C Library is under the LGPL 2.1 or later. libstdc++ and libgcc_s are
under the GPL 3 with the GCC Runtime Library Exception.\n`,
  );
  setTimes(prefix, time);
  const alike = ['--format=gnu', '--sort=name', '--owner=0', '--group=0', '--numeric-owner'];
  run('tar', [...alike, '--use-compress-program=gzip -n', '-cf', `${name}.tar.gz`, name], { cwd: work });
  return `${prefix}.tar.gz`;
}
