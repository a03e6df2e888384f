import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { fails, succeeds } from '../support/cli';
import { has } from '../support/needs';
import { noise } from '../support/random';
import { scratchDirectory, scratchFile, scratchPath } from '../support/scratch';
import { makeTree } from '../support/volumes/sample-tree';
import { run } from '../support/xattrs';

const CONTENT = Buffer.concat([noise(700_000), Buffer.alloc(2_000_000, 'text')]);
const FORMATS = { gzip: 'gz', xz: 'xz', zstd: 'zst', bzip2: 'bz2' };
/** With nothing on the PATH only a library can do it, and without koffi only a program. */
const WAYS = { library: () => ({ PATH: scratchDirectory() }), program: () => ({ LFS_NO_NATIVE: '1' }) };

describe.skipIf(!has.tools).each(Object.keys(FORMATS))('%s', (program) => {
  test.each(Object.keys(WAYS))('through its %s', (way) => {
    const [tree, archive, image, env] = [makeTree({ f: CONTENT }), scratchPath(), scratchPath(), WAYS[way]()];
    run(
      `tar -C "$1" -c f >"$2.tar"; (head -c 700 "$2.tar" | ${program}; ${program} </dev/null; tail -c +701 "$2.tar" | ${program}) >"$2"`,
      tree,
      archive,
    );
    const whole = fs.readFileSync(archive);
    for (const from of [
      [archive, { env }],
      ['-', { env, input: whole }],
    ]) {
      succeeds('mkfs', image, '-f', '--from', ...from);
      expect(succeeds('cat', image, '/f').bytes.equals(CONTENT)).toBe(true);
    }
    const flipped = Buffer.from(whole).fill(0, 300_000, 300_010);
    for (const bad of [whole.subarray(0, -3), whole.subarray(0, 400_000), flipped])
      fails(
        1,
        new RegExp(`is damaged ${program} data: \\w`),
        'mkfs',
        image,
        '-f',
        '--from',
        scratchFile(bad),
        { env },
      );

    const out = scratchPath(`files.tar.${FORMATS[program]}`);
    succeeds('extract', image, out, '--tar', { env });
    run(`${program} -dc "$1" | cmp - <(lfs extract "$2" - --tar)`, out, image);
    expect(fs.statSync(out).size).toBeLessThan(800_000);
  });
});

test.skipIf(!has.tools)(
  'zstd that starts with a frame to skip, and a plain tar whose first name looks compressed',
  () => {
    const [tree, image] = [makeTree({ BZh9: 'x' }), scratchPath()];
    run(`(printf 'P*M\\030\\1\\0\\0\\0x'; tar -C "$1" -c BZh9 | zstd) | lfs mkfs "$2" --from -`, tree, image);
    run('tar -C "$1" -c BZh9 | lfs mkfs -f "$2" --from -', tree, image);
    expect(succeeds('cat', image, '/BZh9').stdout).toBe('x');
  },
);

test('a missing program is named', () => {
  const env = { PATH: scratchDirectory() };
  fails(
    1,
    /the lzip program is needed.*\nInstall lzip/,
    'mkfs',
    scratchPath(),
    '--from',
    scratchFile('LZIP\x01'),
    { env },
  );
});
