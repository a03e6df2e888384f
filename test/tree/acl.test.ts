import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { lookup } from '../../lib';
import { json, lfs, shell, succeeds } from '../support/cli';
import { withVolume } from '../support/manifest';
import { has } from '../support/needs';
import { makeTree, manyFiles } from '../support/volumes/sample-tree';
import { scratchDirectory, scratchPath } from '../support/scratch';

/** The ACL, and the widest mode that lets nobody do more. */
const CASES = {
  masked: ['u::rw,u:1234:rw,g::-,o::-', '600'],
  'odd\\ name\né': ['u::rw,g:1234:rwx,g::r,o::-', '640'],
  'held-back': ['u::rw,u:1234:-,g::r,o::r', '600'],
  'group-held-back': ['u::rw,g:1234:-,g::r,o::r', '640'],
  'low-mask': ['u::rw,u:1234:rw,g::rw,m::r,o::r', '644'],
  'directory/': ['u::rwx,u:1234:rwx,g::x,o::-', '710'],
  plain: ['u::rw,g::rw,o::r', '664'],
};
const EXPECTED = Object.values(CASES).map(([, mode]) => mode);

function treeWithAcls(others = {}) {
  const tree = makeTree({
    ...others,
    ...Object.fromEntries(Object.keys(CASES).map((name) => [name, 'secret'])),
  });
  for (const [name, [acl]] of Object.entries(CASES))
    execFileSync('setfacl', ['--set', acl, `${tree}/${name}`]);
  return tree;
}

const modesIn = (image, names = Object.keys(CASES)) =>
  withVolume(image, (volume) => names.map((name) => lookup(volume.root(), name).mode.toString(8)));

describe.skipIf(!has.tools)('Linux does not see an ACL, and that lets nobody in', () => {
  test.each([
    'lfs mkfs "$2" --from "$1"',
    'lfs mkfs "$2" --from "$1" --no-xattrs',
    'LFS_NO_NATIVE=1 lfs mkfs "$2" --from "$1"',
    'lfs mkfs "$2" --size 8M; lfs sync "$2" "$1"',
    'lfs mkfs "$2" --size 8M; echo "put $1 /" | lfs apply "$2" -',
    'tar -C "$1" --acls -c . | lfs mkfs "$2" --from -',
    'tar -C "$1" --xattrs --xattrs-include="*" -c . | lfs mkfs "$2" --from -',
  ])('%s', (command) => {
    const image = scratchPath();
    expect(shell(command, treeWithAcls(), image)).toMatchObject({ status: 0, stderr: '' });
    expect(modesIn(image)).toEqual(EXPECTED);
  });

  test('also among files that are read ahead', () => {
    const image = scratchPath();
    succeeds('mkfs', image, '--from', treeWithAcls(manyFiles(3000, (index) => `a/${index}`)));
    expect(modesIn(image)).toEqual(EXPECTED);
  });

  test('sync follows an ACL that leaves the mode as it was, and then has nothing to do', () => {
    const [image, tree] = [scratchPath(), treeWithAcls()];
    succeeds('mkfs', image, '--from', tree);
    execFileSync('setfacl', ['--set', 'u::rw,u:1234:rw,g::-,o::r', `${tree}/plain`]);
    expect(fs.statSync(`${tree}/plain`).mode & 0o777).toBe(0o664);
    expect(json('sync', image, tree).updated).toBe(1);
    expect(modesIn(image, ['plain'])).toEqual(['604']);
    expect(json('sync', image, tree)).toMatchObject({ changed: false, bytes: 0 });
  });

  test('where ACLs cannot be read at all, that is said', () => {
    const bin = scratchDirectory();
    fs.symlinkSync(shell('command -v flock').stdout.trim(), `${bin}/flock`);
    const env = { LFS_NO_NATIVE: '1', PATH: bin };
    expect(lfs('mkfs', scratchPath(), '--from', treeWithAcls(), { env }).stderr).toMatch(
      /ACLs cannot be read/,
    );
  });
});
