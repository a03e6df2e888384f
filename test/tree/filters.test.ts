import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { fails, json, succeeds } from '../support/cli';
import { has } from '../support/needs';
import { scratchFile, scratchPath } from '../support/scratch';
import { makeTree, manyFiles } from '../support/volumes/sample-tree';
import { run } from '../support/xattrs';

const TAG = 'Signature: 8a477f597d28d172789f06886806bc55\n';
const FILES = {
  'a.log': '',
  'keep.log': '',
  'é.txt': '',
  '#note': '',
  'd/b.log': '',
  'd/c.txt': '',
  'build/keep.log': '',
};
const pathsIn = (image) => json('ls', image, '-R').map(({ path }) => path);

/** The same for both commands, and for an archive. */
function taken(tree, ...flags) {
  const [made, synced, unpacked] = [scratchPath(), scratchPath(), scratchPath()];
  succeeds('mkfs', made, '--from', tree, ...flags);
  succeeds('mkfs', synced, '--size', '32M');
  succeeds('sync', synced, tree, ...flags);
  run('tar -C "$1" -c . | lfs mkfs "$2" --from - "${@:3}"', tree, unpacked, ...flags);
  expect([pathsIn(synced), pathsIn(unpacked)]).toEqual([pathsIn(made), pathsIn(made)]);
  return pathsIn(made);
}

describe.skipIf(!has.tools)('filters', () => {
  const RULES = '# a comment\n; another\n\n+ keep.log\n*.log\né.txt\n- /build/\n';
  test.each([
    ['--include', 'keep.log', '--exclude', '*.log'],
    ['--exclude', '*.log', '--include', 'keep.log'],
    ['--include=*/', '--include=*.txt', '--exclude=*'],
    ['--include', 'b.log', '--exclude-from', RULES, '--include', 'a.log'],
    ['--exclude', 'd', '--exclude-from', '!\n*.log'],
  ])('take what rsync takes: %j %j %j', (...given) => {
    const flags = given.map((flag) => (flag.includes('\n') ? scratchFile(flag) : flag));
    const [tree, copy] = [makeTree(FILES), scratchPath()];
    const { stdout } = run(
      'rsync -a "${@:3}" "$1/" "$2"; find "$2" -mindepth 1 -printf "/%P\\n"',
      tree,
      copy,
      ...flags,
    );
    expect(taken(tree, ...flags).sort()).toEqual(stdout.trim().split('\n').sort());
  });

  test('a pattern file saved on Windows gives the same', () => {
    const [tree, rules] = [makeTree(FILES), `d/c.txt\n${RULES}`];
    const windows = `\ufeff${rules.replaceAll('\n', '\r\n')}`;
    const take = (content) => {
      const image = scratchPath();
      succeeds('mkfs', image, '--from', tree, '--exclude-from', '-', { input: content });
      return pathsIn(image);
    };
    for (const content of [
      rules,
      windows,
      Buffer.from(windows, 'utf16le'),
      Buffer.from(windows, 'utf16le').swap16(),
      `${windows.trim()}\x1a`,
    ])
      expect(take(content)).toEqual(['/#note', '/d', '/keep.log']);
    fails(
      1,
      /cannot read .*absent/,
      'mkfs',
      scratchPath(),
      '--from',
      tree,
      '--exclude-from',
      `${tree}/absent`,
    );
  });

  test('a cache keeps only its tag, and a false tag hides nothing', () => {
    const tree = makeTree({
      ...manyFiles(2100, (index) => `a/${index}`),
      ...{
        'cache/CACHEDIR.TAG': TAG,
        'cache/A': '',
        'cache/sub/x': '',
        'false/CACHEDIR.TAG': 'x'.repeat(50),
        'false/y': '',
      },
    });
    expect(taken(tree, '--exclude-caches').slice(2101)).toEqual([
      '/cache',
      '/cache/CACHEDIR.TAG',
      '/false',
      '/false/CACHEDIR.TAG',
      '/false/y',
    ]);
  });

  test('sync leaves its copy of a cache alone, unless told to delete it', () => {
    const [tree, image] = [makeTree({ 'cache/x': 'old' }), scratchPath()];
    succeeds('mkfs', image, '--from', tree);
    // A new file of the same size and time must not be taken for that one, moved.
    run('cd "$1"; echo -n new >other; touch -r cache/x other', tree);
    fs.writeFileSync(`${tree}/cache/CACHEDIR.TAG`, TAG);
    succeeds('sync', image, tree, '--exclude-caches');
    expect(succeeds('cat', image, '/cache/x').stdout).toBe('old');
    expect(json('sync', image, tree, '--exclude-caches', '--delete-excluded').removed).toBe(1);
  });

  test.skipIf(!has.loop)('-x takes a mount point as an empty directory', () => {
    const [tree, image] = [
      makeTree({ ...manyFiles(2100, (index) => `a/${index}`), 'mounted/': '', z: '' }),
      scratchPath(),
    ];
    const script =
      'mount -t tmpfs none "$1/mounted"; mkdir "$1/mounted/inside"; lfs mkfs "$2" -x --from "$1"; lfs mkfs "$2.all" --from "$1"; lfs sync -x "$2.all" "$1"';
    run('export -f lfs; unshare -m bash -ec "$3" bash "$1" "$2"', tree, image, script);
    expect(pathsIn(image).slice(2101)).toEqual(['/mounted', '/z']);
    expect(pathsIn(`${image}.all`)).toContain('/mounted/inside');
  });
});
