import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { isRoot } from '../needs';
import { noise } from '../random';
import { scratchDirectory } from '../scratch';

/** A directory with the given files. A name that ends in a slash is a directory. */
export function makeTree(files, root = scratchDirectory()) {
  for (const [name, content] of Object.entries(files)) {
    fs.mkdirSync(join(root, name.endsWith('/') ? name : `${name}/..`), { recursive: true });
    if (!name.endsWith('/')) fs.writeFileSync(join(root, name), content);
  }
  return root;
}

export function writeAt(path, offset, data) {
  const fd = fs.openSync(path, fs.constants.O_RDWR | fs.constants.O_CREAT, 0o644);
  fs.writeSync(fd, Buffer.from(data), 0, data.length, offset);
  fs.closeSync(fd);
}

/** One of everything that a volume can hold, with sizes on each side of the block map's boundaries. */
export function sampleTree() {
  const sizes = [
    0, 1, 1023, 1024, 1025, 4095, 4096, 4097, 6144, 6145, 24576, 24577, 64512, 64513, 1044480, 1044481,
    4_300_000,
  ];
  const root = makeTree({
    ...Object.fromEntries(sizes.map((size) => [`sizes/${size}`, noise(size)])),
    ...Object.fromEntries(
      Array.from({ length: 400 }, (_, index) => [
        `many/entry-${index}-${'x'.repeat(index % 50)}`,
        `${index}`,
      ]),
    ),
    'empty/': '',
    'a/b/c/d/deep.txt': 'deep\n',
    [`names/${'n'.repeat(255)}`]: 'longest',
    'names/with space and\nnewline': 'odd',
    'names/\u001b[31mescape': 'odd',
    'names/ünï-日本語-😀-\ufffd': 'unicode',
    'links/first': 'shared',
    'modes/setuid': '#!/bin/sh\n',
    'times/1960': 'old',
    'times/2100': 'future',
  });
  const at = (name) => join(root, name);
  const raw = (name) => Buffer.concat([Buffer.from(`${root}/`), Buffer.from(name, 'latin1')]);
  fs.mkdirSync(raw('names/dir-\xff'));
  fs.writeFileSync(raw('names/dir-\xff/caf\xe9-\xc3'), 'not UTF-8');
  fs.linkSync(at('links/first'), at('links/second'));
  fs.linkSync(at('links/first'), at('a/third'));
  fs.symlinkSync('first', at('links/relative'));
  fs.symlinkSync('/a/b', at('links/absolute'));
  fs.symlinkSync(Buffer.from('\xfe/nowhere', 'latin1'), at('links/raw'));
  fs.symlinkSync('long/'.repeat(600), at('links/long'));
  for (const offset of [0, 5_000_000, 9_000_123]) writeAt(at('sparse'), offset, noise(5000, offset));
  fs.truncateSync(at('sparse'), 12_000_000);
  writeAt(at('only-hole'), 0, '');
  fs.truncateSync(at('only-hole'), 3_000_000);
  execFileSync('mkfifo', [at('pipe')]);
  execFileSync(
    process.execPath,
    ['-e', 'require("net").createServer().listen("socket", () => process.reallyExit(0))'],
    { cwd: root },
  );
  if (isRoot) {
    // Numbers that Linux keeps for local use, so these stand for no device of the machine.
    execFileSync('mknod', [at('char'), 'c', '60', '70000']);
    execFileSync('mknod', [at('block'), 'b', '240', '3']);
    fs.chownSync(at('modes/setuid'), 100_000, 4_000_000_000);
    fs.lchownSync(at('links/relative'), 12, 34);
  }
  fs.chmodSync(at('modes/setuid'), 0o4751);
  fs.chmodSync(at('empty'), 0o1777);
  fs.chmodSync(at('a/b'), 0o555);
  execFileSync('touch', ['-d', '1960-05-06 07:08:09.123456789 UTC', at('times/1960')]);
  execFileSync('touch', ['-d', '2100-01-02 03:04:05.999999999 UTC', at('times/2100'), at('times')]);
  return root;
}

/** For `makeTree`: files that each hold their index. */
export const manyFiles = (count, name) =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [name(index), `${index}`]));
