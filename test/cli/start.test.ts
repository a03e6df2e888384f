// However lfs fails to start, it does not crash, and the checker neither stops a boot nor claims a repair.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { dirname, join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { projectRoot, shell, succeeds } from '../support/cli';
import { has } from '../support/needs';
import { scratchDirectory, scratchFile, scratchPath } from '../support/scratch';

const CHECKER = JSON.parse(fs.readFileSync(join(projectRoot, 'package.json'), 'utf8')).bin['fsck.nilfs2'];
const image = scratchPath();
succeeds('mkfs', image, '--size', '8M');

/** A copy of the built program, after `change` has been run in it. */
function installation(change = ':') {
  const root = scratchDirectory();
  const copy = `cd "$1"; cp -a --parents bin dist/*.cjs* package.json oclif.manifest.json "$2"; ln -s "$1/node_modules" "$2"`;
  expect(shell(`set -e; ${copy}; cd "$2"; ${change}`, projectRoot, root).status).toBe(0);
  return root;
}

const run = (program, args, env = {}) =>
  spawnSync(program, args, {
    encoding: 'utf8',
    env: { PATH: `${dirname(process.execPath)}:/usr/bin:/bin`, ...env },
  });

const usesCodeCache = (root) =>
  run(process.execPath, ['-p', `require('${root}/bin/load.js').usesCodeCache()`]).stdout.trim();

test('V8 accepts the code cache of the build', () => expect(usesCodeCache(installation())).toBe('true'));

test.each([
  ['of another release', "sed -i '1s/^v2/v1/' dist/cli.cjs.cache"],
  ['cut short', 'truncate -s -4096 dist/cli.cjs.cache'],
  ['empty', ': >dist/cli.cjs.cache'],
  ['absent', 'rm dist/cli.cjs.cache'],
])('a code cache that is %s is passed over', (_, change) => {
  const root = installation(change);
  expect(usesCodeCache(root)).toBe('false');
  expect(run(join(root, CHECKER), ['-a', image])).toMatchObject({ status: 0, stderr: '' });
});

test.each([
  ['is not built', 'rm -r dist'],
  ['was installed in part', 'truncate -s 100000 dist/cli.cjs'],
  ['has lost its loader', 'rm bin/load.js'],
])('a checker that %s exits 8', (_, change) => {
  const root = installation(change);
  const results = [run(join(root, CHECKER), ['-a', image])];
  if (fs.existsSync(`${root}/bin/load.js`)) results.push(run(`${root}/bin/run.js`, ['fsck', '-a', image]));
  for (const { status, stderr } of results) {
    expect(stderr).toMatch(/(not|nothing was) checked/);
    expect(stderr).not.toMatch(/\n\s+at /);
    expect(status).toBe(8);
  }
});

test('so does one whose Node fails, or that meets a bug', () => {
  const checker = join(projectRoot, CHECKER);
  expect(run(checker, ['-a', image], { NODE_OPTIONS: '--require /missing' }).status).toBe(8);
  const bug = scratchFile(`process.on('newListener', (event) => {
    if (event === 'SIGTERM') process.nextTick(() => { throw new Error('bug'); });
  });`);
  expect(run(checker, ['-a', image], { NODE_OPTIONS: `--require ${bug}` }).status).toBe(8);
  expect(shell('lfs fsck --help >/dev/full').status).toBe(8);
});

describe.skipIf(!has.tools)('called by fsck(8)', () => {
  const fsck = shell('command -v fsck').stdout.trim();
  const check = (PATH) => run(fsck, ['-a', '-T', '-t', 'nilfs2', image], { PATH });

  test('through a link, it checks the volume', () => {
    const bin = scratchDirectory();
    fs.symlinkSync(join(projectRoot, CHECKER), `${bin}/fsck.nilfs2`);
    fs.symlinkSync(process.execPath, `${bin}/node`);
    expect(check(`${bin}:/usr/bin:/bin`)).toMatchObject({
      status: 0,
      stdout: expect.stringMatching(/clean/),
    });
  });

  test.each([false, true])(
    'copied alone, as into an initramfs, it lets the boot go on (with Node: %s)',
    (hasNode) => {
      const bin = scratchDirectory();
      fs.copyFileSync(join(projectRoot, CHECKER), `${bin}/fsck.nilfs2`);
      if (hasNode) fs.symlinkSync(process.execPath, `${bin}/node`);
      expect(check(bin)).toMatchObject({ status: 8, stderr: expect.stringMatching(/nothing was checked/) });
    },
  );
});
