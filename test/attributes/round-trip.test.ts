// Random trees with attributes, through each source and each sink. Other programs judge what comes out.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { casesOf, has, isRoot } from '../support/needs';
import { seededRandom } from '../support/random';
import { scratchDirectory } from '../support/scratch';
import { writeAt } from '../support/volumes/sample-tree';
import { expectSameTree, PING, run, setXattr } from '../support/xattrs';

function randomTree(seed) {
  const { below, pick, chance, bytes } = seededRandom(seed);
  const root = scratchDirectory();
  const [directories, files, all] = [[root], [], [[root, 'dir']]];
  for (let index = 0; index < 30; index++) {
    const path = `${pick(directories)}/${pick(['f', 'with space', 'ünï', 'a=b%41', 'n'.repeat(120), 'é'.repeat(70)])}${index}`;
    const kind = index < 5 ? 'file' : pick(['file', 'file', 'dir', 'symlink', 'link', 'fifo', 'sparse']);
    if (kind === 'dir') fs.mkdirSync((directories[directories.length] = path));
    else if (kind === 'symlink') fs.symlinkSync(pick(['x', 'é/'.repeat(60)]), path);
    else if (kind === 'link') fs.linkSync(pick(files), path);
    else if (kind === 'fifo') execFileSync('mkfifo', [path]);
    else writeAt((files[files.length] = path), kind === 'sparse' ? 1 << 20 : 0, bytes(below(9000)));
    if (kind !== 'link') all.push([path, kind === 'sparse' ? 'file' : kind]);
  }
  const rights = () => pick(['-', 'r', 'rw', 'rx', 'rwx']);
  const acl = () => `u:${4000 + below(3)}:${rights()},g:${below(2) * 5000}:${rights()},m::${rights()}`;
  for (const [path, kind] of all) {
    if (chance(0.3)) fs.lchownSync(path, below(3) * 3_000_000, below(3) * 7);
    if (kind !== 'symlink') fs.chmodSync(path, pick([0o644, 0o400, 0o755, 0o4711, 0o2770]));
    for (let count = ['file', 'dir'].includes(kind) ? below(3) : 0; count > 0; count--)
      setXattr(
        path,
        `user.${pick(['a', 'mime_type', 'x'.repeat(200)])}`,
        pick(['', 'text', bytes(1 + below(400))]),
      );
    if (chance(0.3)) setXattr(path, 'trusted.t', bytes(8));
    if (chance(0.5)) setXattr(path, 'security.selinux', Buffer.from('system_u:object_r:bin_t:s0\0'));
    if (kind === 'file' && chance(0.3)) setXattr(path, 'security.capability', PING);
    if (kind !== 'symlink' && chance(0.3)) execFileSync('setfacl', ['-m', acl(), path]);
    if (kind === 'dir' && chance(0.4)) execFileSync('setfacl', ['-dm', acl(), path]);
  }
  return root;
}

const ALL = '--xattrs --xattrs-include="*"';
/** Each makes the volume v from the tree $1. */
const SOURCES = {
  directory: 'lfs mkfs v --from "$1"',
  'directory, without koffi': 'LFS_NO_NATIVE=1 lfs mkfs v --from "$1" -b 1k',
  sync: 'lfs mkfs v --size 16M; lfs sync v "$1"',
  put: 'lfs mkfs v --size 16M; echo "put $1 /" | lfs apply v -',
  'GNU tar': `tar -C "$1" ${ALL} -Scz . | lfs mkfs v --from -`,
  'GNU tar, with ACLs as text':
    'tar -C "$1" --acls --xattrs --xattrs-exclude="system.*" -c . | lfs mkfs v --from -',
  bsdtar: 'LC_ALL=C.UTF-8 bsdtar -C "$1" --format pax -cf - . | lfs mkfs v --from -',
  volume: 'lfs mkfs w --from "$1"; lfs mkfs v --from w -b 2k',
  stream: 'lfs mkfs w --from "$1"; lfs mkfs v --size 16M -b 1k; lfs send w latest | lfs receive v',
  'backup set': 'lfs mkfs w --from "$1"; lfs backup create w set 2>&1; lfs backup restore v set',
};
/** Each fills the directory out from the volume v. */
const SINKS = {
  extract: 'lfs extract v out',
  salvage: 'lfs salvage v out',
  'GNU tar': `lfs extract v a.tar.xz --tar; tar -C out --acls ${ALL} -xpf a.tar.xz`,
  'GNU tar, without --acls': `lfs extract v - --tar | tar -C out ${ALL} -xp`,
  // It sets no time on a directory that is there already.
  bsdtar: 'lfs extract v a.tzst --tar; rmdir out; bsdtar -s ",^,out/,S" -xpf a.tzst',
};

describe.skipIf(!has.tools || !isRoot)('a tree comes back with all its attributes', () => {
  for (let round = 0; round < casesOf('LFS_ROUND_TRIPS', 2, 1); round++)
    test.each(Object.keys(SOURCES))(`from %s (round ${round})`, (source) => {
      const [tree, work] = [randomTree(`${source} ${round}`), scratchDirectory()];
      const quietly = (script) => expect(run(`cd "$2"; ${script}`, tree, work).stderr, script).toBe('');
      quietly(`${SOURCES[source]}; lfs fsck -fn --scrub v`);
      for (const sink of Object.values(SINKS)) {
        quietly(`rm -rf out; mkdir out; ${sink}`);
        expectSameTree(tree, `${work}/out`, '', sink);
      }
    });
});
