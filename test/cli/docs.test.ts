import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { projectRoot, shell, succeeds } from '../support/cli';
import { makeTree } from '../support/volumes/sample-tree';

/** The code blocks of a page that are in `language`. */
function examples(page, language) {
  const blocks = fs
    .readFileSync(join(projectRoot, page), 'utf8')
    .split(/^```/m)
    .filter((_, index) => index % 2 === 1);
  return blocks
    .filter((block) => block.startsWith(`${language}\n`))
    .map((block) => block.slice(language.length));
}

function run(script, files) {
  const home = makeTree(files);
  const result = shell(`set -e; export HOME="$1"; cd; ${script}`, home, projectRoot);
  expect(result.status, result.stderr).toBe(0);
  return { home, stdout: result.stdout };
}

test('the examples in the README run', () => {
  const script = examples('README.md', 'sh').filter((block) => !block.includes('npm '));
  const { home } = run(script.join(''), { 'work/file': 'content' });
  expect(fs.readFileSync(`${home}/restored/file`, 'utf8')).toBe('content');
  expect(succeeds('snapshot', 'list', `${home}/disk.img`).stdout).toMatch(/nightly-\d{4}/);
});

test('the example script applies', () => {
  const files = { script: examples('docs/snapshots.md', '')[0], 'my config.toml': 'setting' };
  expect(
    run('lfs mkfs -q disk.img --size 4M; lfs apply -q disk.img script; lfs cat disk.img /etc/app.toml', files)
      .stdout,
  ).toBe('setting');
});

test('the nightly script runs, night after night', () => {
  const [setup, nightly] = examples('docs/backups.md', 'sh');
  const night = (day) => `SOURCE_DATE_EPOCH=${1_800_000_000 + day * 86_400} bash ./nightly`;
  const { home } = run(
    `mkdir bin; ln -s "$2/bin/run.js" bin/lfs; PATH=$HOME/bin:$PATH
    export SOURCE=data VOLUME=data.img REPLICA=replica.img PLACES='a/set b/set c/set' LFS_PASSWORD_FILE=password
    (export SOURCE_DATE_EPOCH=1799000000; SIZE=16M; ${setup})
    ${night(0)}; echo more >data/new; ${night(1)}; ${night(2)}; rm -r b
    if ${night(3)} || [ -e b ]; then exit 1; fi
    [ -z "$(find data.img replica.img a/set c/set -perm /77)" ]`,
    { nightly: nightly.trimStart(), 'data/file': 'content' },
  );
  expect(JSON.parse(succeeds('snapshot', 'list', `${home}/replica.img`, '--json').stdout)).toHaveLength(4);
  for (const copy of ['replica.img', 'a/set'])
    expect(succeeds('cat', `${home}/${copy}`, '/new', '--password-file', `${home}/password`).stdout).toBe(
      'more\n',
    );
});

test('the library example runs', () => {
  const script = `mkdir node_modules; ln -s "$2" node_modules/lfs; "${process.execPath}" example.mjs`;
  expect(run(script, { 'example.mjs': examples('docs/library.md', 'js')[0] }).stdout).toMatch(
    /^hello\n[^]*renamed/,
  );
});

test('every link in the README and the docs leads somewhere', () => {
  for (const page of [
    'README.md',
    'CONTRIBUTING.md',
    ...fs.readdirSync(join(projectRoot, 'docs')).map((name) => `docs/${name}`),
  ]) {
    for (const [, target] of fs
      .readFileSync(join(projectRoot, page), 'utf8')
      .matchAll(/\]\(([^)#]+)[^)]*\)/g)) {
      expect(fs.existsSync(join(projectRoot, page, '..', target)), `${page}: ${target}`).toBe(true);
    }
  }
});
