import { execFileSync, spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { projectRoot, shell, succeeds } from '../support/cli';
import { has } from '../support/needs';
import { noise } from '../support/random';
import { makeTree } from '../support/sample-tree';
import { scratchDirectory, scratchPath } from '../support/scratch';

const manifest = JSON.parse(fs.readFileSync(join(projectRoot, 'oclif.manifest.json'), 'utf8'));

test.each(Object.keys(manifest.commands))('%s has help with examples', (id) => {
  expect(succeeds(...id.split(':'), '-h').stdout).toMatch(
    new RegExp(`USAGE[^]*EXAMPLES[^]*lfs ${id.replace(':', ' ')}`),
  );
});

test('V8 accepts the code cache of the build', () => {
  const script = "process.exitCode = Number(!require('./bin/load.js').usesCodeCache)";
  const args = ['--input-type=commonjs', '-e', script];
  expect(spawnSync(process.execPath, args, { cwd: projectRoot }).status).toBe(0);
});

test('the man pages are current', () => {
  expect(
    spawnSync(process.execPath, ['scripts/man.js', '--check'], { cwd: projectRoot, encoding: 'utf8' }),
  ).toMatchObject({ status: 0, stderr: '' });
});

test.skipIf(!has.tools)('the man pages pass mandoc -Tlint', () => {
  expect(shell('mandoc -Tlint "$1"/man/*.8', projectRoot)).toMatchObject({ status: 0, stdout: '' });
});

test('the demo runs', () => {
  expect(execFileSync(process.execPath, ['scripts/demo.js'], { cwd: projectRoot, encoding: 'utf8' })).toMatch(
    /The copy is identical/,
  );
});

test.skipIf(!has.tools)('long work shows bytes and rate on a terminal, and nothing in a pipe', () => {
  const tree = makeTree({ file: noise(3 << 20) });
  const slowly = `tar -C ${tree} -c . | (dd bs=64k count=9 status=none; sleep 1.5; dd bs=64k count=9 status=none; sleep 1; cat)`;
  const command = (image) =>
    `${slowly} | ${process.execPath} ${projectRoot}/bin/run.js mkfs ${image} --from -`;
  expect(
    shell('TERM=xterm script -qec "stty cols 80 rows 24; $1" /dev/null', command(scratchPath())).stdout,
  ).toMatch(/Making the volume: [\d.]+ [KM]iB, [\d.]+ [KM]iB\/s/);
  expect(shell(command(scratchPath()))).toMatchObject({ status: 0, stderr: '' });
});

// These reach the registry, so they run only where everything is required.
describe.runIf(process.env.LFS_REQUIRE)('installed elsewhere', () => {
  function expectInstalls(script) {
    const home = scratchDirectory();
    const result = shell(
      `set -e; unset \${!npm_@}; mkdir "$2/clone"; cd "$1"; git ls-files -co --exclude-standard | tar -cT - --ignore-failed-read | tar -xC "$2/clone"
      cd "$2/clone"; git init -q; git add .; git -c user.name=test -c user.email=test@localhost commit -qm test
      mkdir ../app; echo {} >../app/package.json; ${script}
      cd "$2/app"; unset -f lfs; PATH=$PWD/node_modules/.bin:$PWD/bin:$PATH
      mkfs.lfs -qL installed disk.img 4096; lfs info disk.img; dump.lfs disk.img sr; fsck.lfs -n disk.img; fsck.nilfs2 -p disk.img`,
      projectRoot,
      home,
    );
    expect(result.status, result.stderr).toBe(0);
    expect(result.stdout).toMatch(/Label +installed[^]*super-root/);
    return join(home, 'app');
  }

  test('from npm pack, with a typed library', () => {
    const cwd = expectInstalls('npm pack -s; cd ../app; npm install -s --prefer-offline ../clone/*.tgz');
    fs.writeFileSync(
      join(cwd, 'use.mts'),
      `import { Volume } from 'lfs'; const label: string = Volume.open('disk.img').info().label; console.log(label);`,
    );
    execFileSync(
      join(projectRoot, 'node_modules/.bin/tsc'),
      ['--strict', '--module', 'nodenext', '--target', 'es2022', 'use.mts'],
      { cwd, stdio: 'inherit' },
    );
    expect(execFileSync(process.execPath, ['use.mjs'], { cwd, encoding: 'utf8' })).toBe('installed\n');
  });

  test('from a git URL', () =>
    void expectInstalls('cd ../app; npm install -s --prefer-offline "git+file://$2/clone"'));
});
