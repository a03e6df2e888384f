import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { projectRoot, shell } from '../support/cli';
import { noise } from '../support/random';
import { makeTree, manyFiles } from '../support/volumes/sample-tree';
import { scratchDirectory } from '../support/scratch';

test('npm pack holds the program, the library and the manual, and nothing else', () => {
  // A copy, since some releases of npm build before they pack even under --ignore-scripts.
  const { stdout } = shell(
    `cd "$1"; tar -c --exclude=./node_modules --exclude=./.git . | tar -xC "$2"; cd "$2"; unset \${!npm_@}
    npm pkg delete scripts; npm pack --dry-run --json`,
    projectRoot,
    scratchDirectory(),
  );
  const paths = JSON.parse(stdout)[0].files.map(({ path }) => path);
  expect([...new Set(paths.map((path) => path.split('/')[0]))].sort().join(' ')).toBe(
    'CHANGELOG.md README.md assets bin dist docs man oclif.manifest.json package.json',
  );
  expect(paths).toEqual(expect.arrayContaining(['dist/cli.cjs', 'dist/lib/index.d.ts', 'man/lfs.8']));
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

  /** The Node project's own builds, which the registry has as packages. */
  function fetchNode(version) {
    const home = scratchDirectory();
    const script = `cd "$1"; unset \${!npm_@}; npm pack -s --prefer-offline node-linux-${process.arch}@${version}; tar xzf *.tgz package/bin/node`;
    expect(shell(script, home).status).toBe(0);
    return join(home, 'package/bin');
  }

  test('built with no way to lock a file, it does its main job under other releases of Node', () => {
    const cwd =
      expectInstalls(`mkdir ../bare; ln -s "${process.execPath}" ../bare/node; ln -s "$1/node_modules" .
      PATH=$2/bare LFS_NO_NATIVE=1 node scripts/build.js; [ -s dist/cli.cjs.cache ]; rm node_modules
      node -e "const p = require('./package.json'); delete p.scripts; fs.writeFileSync('package.json', JSON.stringify(p))"
      npm pack -s; cd ../app; npm install -s --prefer-offline ../clone/*.tgz`);
    for (const version of ['20.19.5', '22.20.0']) {
      const result = shell(
        `set -e; unset -f lfs; cd "$1"; PATH=$2:$PWD/node_modules/.bin:$PATH; rm -rf disk.img restored; lfs --version
        lfs mkfs disk.img --from "$3"; lfs sync disk.img "$3" --snapshot first; fsck.nilfs2 -fp disk.img
        lfs extract disk.img restored; diff -r "$3" restored`,
        ...[
          cwd,
          fetchNode(version),
          makeTree({ ...manyFiles(3000, (index) => `a/${index}`), large: noise(20 << 20) }),
        ],
      );
      expect(result).toMatchObject({ status: 0, stdout: expect.stringContaining(`node-v${version}`) });
    }
  });

  test('from a git URL', () =>
    void expectInstalls('cd ../app; npm install -s --prefer-offline "git+file://$2/clone"'));

  test('globally from a git URL, with its man pages and no dead link', () => {
    const prefix = expectInstalls(
      'cd ../app; npm install -sg --prefix "$PWD" --prefer-offline "git+file://$2/clone"',
    );
    expect(shell('find "$1" -xtype l', prefix).stdout).toBe('');
    expect(fs.readdirSync(join(prefix, 'share/man/man8'))).toEqual(fs.readdirSync(join(projectRoot, 'man')));
  });
});
