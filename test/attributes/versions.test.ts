// Attributes belong to a checkpoint, and follow their file through whatever lfs does to it.
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { diff, lookup, MemoryDevice, mkfs, Volume } from '../../lib';
import { fails, json, lfs, succeeds } from '../support/cli';
import { expectKernelAccepts, inKernel } from '../support/kernel';
import { manifestOfImage, snapshotManifests } from '../support/manifest';
import { has, isRoot } from '../support/needs';
import { noise } from '../support/random';
import { scratchPath } from '../support/scratch';
import { makeTree, manyFiles } from '../support/volumes/sample-tree';
import { expectSameTree, PING, run, setXattr, xattrsIn } from '../support/xattrs';
import { decodeEntries, encodeEntries } from '../../lib/format/own/attributes';

const apply = (image, input) => succeeds('apply', image, '-', { input });
const tag = (value) => ({ 'user.tag': value });

function tagged(files, ...flags) {
  const [image, tree] = [scratchPath(), makeTree(files)];
  for (const name of Object.keys(files)) setXattr(`${tree}/${name}`, 'user.tag', 'one');
  succeeds('mkfs', image, '--from', tree, '--size', '16M', ...flags);
  return { image, tree };
}

describe.skipIf(!has.tools)('with a host tree', () => {
  test('a change of attributes alone is a change, and the old checkpoint keeps its own', () => {
    const { image, tree } = tagged({ a: 'a', 'd/': '', 'd/b': 'b' });
    const before = xattrsIn(image);
    expect(json('sync', image, tree).changed).toBe(false);
    setXattr(`${tree}/a`, 'user.tag', 'two');
    run('setfattr -x user.tag "$1/d"', tree);
    expect(json('sync', image, tree)).toMatchObject({ changed: true, updated: 2 });
    expect(json('sync', image, tree).changed).toBe(false);
    expect(xattrsIn(image)).toEqual({ '/a': tag('two'), '/d/b': tag('one') });
    expect(xattrsIn(image, 1)).toEqual(before);
    expect(json('diff', image, 1).map(({ change, path }) => `${change} ${path}`)).toEqual([
      'metadata /a',
      'metadata /d',
    ]);
    expect(json('history', image, '/a').map(({ change }) => change)).toEqual(['added', 'metadata']);

    succeeds('snapshot', 'rollback', image, 1, '--path', '/d');
    expect(xattrsIn(image)).toEqual({ ...before, '/a': tag('two') });
    succeeds('snapshot', 'rollback', image, 1);
    expect(xattrsIn(image)).toEqual(before);
    expect(json('diff', image, 1)).toEqual([]);
  });

  test('ls and dump show them', () => {
    const { image } = tagged({ a: 'a', b: 'b' });
    apply(image, 'setxattr system.posix_acl_access u::rw,u:7:rw,g::-,o::- /b\nsetxattr user.raw 0x00ff /a');
    expect(succeeds('ls', image, '-l', '--xattrs').stdout).toMatch(
      /^-rw-r--r--@ .* a\n {2}user.raw=0x00ff\n {2}user.tag="one"\n-rw-------\+ .* b\n {2}system.posix_acl_access=user::rw-,user:7:rw-,group::---,mask::rw-,other::---\n/,
    );
    const [{ ino, xattrs }] = json('ls', image, '/a');
    expect(xattrs).toEqual({ 'user.raw': '\0\udcff', 'user.tag': 'one' });
    expect(succeeds('dump', image, `inode=${ino}`).stdout).toMatch(/xattr.*user.raw.*0x00ff/);
  });

  test('--no-xattrs leaves them out, and the next sync without it brings them in', () => {
    const { image, tree } = tagged({ a: 'a' }, '--no-xattrs');
    expect(xattrsIn(image)).toEqual({});
    expect(json('sync', image, tree, '--no-xattrs').changed).toBe(false);
    succeeds('sync', image, tree);
    expect(xattrsIn(image)).toEqual({ '/a': tag('one') });
    expect(succeeds('extract', image, '-', '--tar', '--no-xattrs').stdout).not.toMatch('user.tag');
    expect(run('lfs extract -q "$1" "$2" --no-xattrs; getfattr -Rd "$2"', image, scratchPath()).stdout).toBe(
      '',
    );
    succeeds('sync', image, tree, '--no-xattrs');
    expect(xattrsIn(image)).toEqual({});
  });

  test('they follow renames, new content, defrag, cleaning and resize, and no new file inherits them', () => {
    const { image, tree } = tagged({ a: noise(300_000), b: 'b', c: 'c' });
    run(
      'cd "$1"; mv b moved; rm c; for at in 9 30 51; do printf x | dd of=a bs=4k seek=$at conv=notrunc; done',
      tree,
    );
    succeeds('sync', image, tree);
    run('cd "$1"; echo new >new', tree);
    succeeds('sync', image, tree);
    expect(json('defrag', image).rewritten).toHaveLength(1);
    succeeds('clean', image, '--all', '--protect', '0');
    succeeds('resize', image, '12M');
    const out = scratchPath();
    succeeds('extract', image, out);
    expectSameTree(tree, out);
  });

  test('an incremental stream carries a change of them alone, and one with none stays version 1', () => {
    const { image } = tagged({ a: 'a', b: 'b' });
    const copy = scratchPath();
    succeeds('mkfs', copy, '--size', '16M');
    const send = (...args) => {
      const { bytes } = succeeds('send', image, 'latest', ...args);
      succeeds('receive', copy, { input: bytes });
      expect(xattrsIn(copy)).toEqual(xattrsIn(image));
      return bytes.readUInt32LE(8);
    };
    expect(send()).toBe(2);
    apply(image, 'setxattr user.tag two /a');
    expect(send('--parent', 1)).toBe(2);
    apply(image, 'rmxattr user.tag /a\nrmxattr user.tag /b');
    expect(send('--parent', 2)).toBe(1);
    expect(xattrsIn(copy)).toEqual({});
    succeeds('fsck', '-fn', copy);
  });

  test('restoring over a tree gives no file the ACL of its directory', () => {
    const [image, tree, out] = [scratchPath(), makeTree({ f: '', 'd/g': '', 'new/h': '' }), scratchPath()];
    run(
      'cd "$1"; mkfifo p; setfacl -dm u:5:rwx . d; lfs mkfs "$2" --from .; lfs extract "$2" "$3"; rm -r "$3/new"; lfs extract -f "$2" "$3"',
      tree,
      image,
      out,
    );
    expectSameTree(tree, out, '-O');
  });

  test.skipIf(!isRoot)('those that sync may not read stay as they were', () => {
    const { image, tree } = tagged({ empty: '' });
    run('chmod 600 "$1/empty"; chmod 666 "$2"', tree, image);
    fails(3, /attributes were not copied/, 'sync', image, tree, { uid: 65534, gid: 65534 });
    expect(xattrsIn(image)).toEqual({ '/empty': tag('one') });
  });

  test.skipIf(!isRoot)('what cannot be restored is listed, and the files are there', () => {
    const { image } = tagged(manyFiles(30, (index) => `f${index}`));
    apply(
      image,
      Array.from({ length: 30 }, (_, index) => `setxattr trusted.t x /f${index}\nchmod 444 /f${index}`).join(
        '\n',
      ),
    );
    const out = scratchPath();
    fs.mkdirSync(out, { mode: 0o777 });
    fs.chownSync(out, 65534, 65534);
    fs.chmodSync(image, 0o644);
    const { status, stderr } = lfs('extract', image, out, '--no-owner', { uid: 65534, gid: 65534 });
    expect([status, stderr.match(/its attribute trusted.t could not be set/g).length]).toEqual([3, 20]);
    expect(stderr).toMatch(/Likewise 10 more.*--no-xattrs/);
    expect(run('getfattr --only-values -n user.tag "$1/f29"', out).stdout).toBe('one');
  });

  describe.skipIf(!has.kernel)('under Linux', () => {
    test('files that it leaves alone or only renames keep theirs, and no others do', async () => {
      const changed = ['written', 'disguised', 'replaced', 'chowned', 'chmodded', 'cut', 'synced'];
      const names = ['alone', 'renamed', 'linked', 'stretched', ...changed];
      const { image, tree } = tagged({
        ...Object.fromEntries(names.map((name) => [name, noise(40_000)])),
        'd/': '',
      });
      apply(image, names.map((name) => `setxattr security.capability ${PING} /${name}`).join('\n'));
      const before = xattrsIn(image);
      succeeds('snapshot', 'create', image, 'before');
      await expectKernelAccepts(image, manifestOfImage(image), snapshotManifests(image));
      expect(xattrsIn(image)).toEqual(before);
      await inKernel(
        image,
        `attach; cd $MNT
        sneakily() { touch -r $1 /run/time; eval "$2"; touch -r /run/time $1; }
        mv renamed d/renamed; ln linked d/link; echo >>written; chown 5 chowned; chmod 600 chmodded; truncate -s 9 cut
        sneakily disguised 'printf evil | dd of=disguised seek=70 conv=notrunc status=none'
        sneakily stretched 'truncate -s 4096 stretched; truncate -s 40000 stretched'
        sneakily replaced 'cp replaced /run/copy; rm replaced; sync -f .; cp /run/copy replaced'
        sync -f .
        printf evil | dd of=synced conv=notrunc,fdatasync status=none`,
      );
      const kept = before['/alone'];
      const expected = {
        '/alone': kept,
        '/d': tag('one'),
        '/d/renamed': kept,
        '/linked': kept,
        '/d/link': kept,
        '/stretched': tag('one'),
      };
      expect(xattrsIn(image)).toEqual(expected);
      const copy = scratchPath();
      run('cp "$1" "$2"; lfs sync "$2" "$3"; lfs cat "$2" /synced | cmp - "$3/synced"', image, copy, tree);
      // Writing the table again must not vouch for what has gone stale.
      apply(image, 'setxattr user.tag two /d\nchown 0 /disguised');
      expect(xattrsIn(image)).toEqual({ ...expected, '/d': tag('two') });
      expect(xattrsIn(image, 'before')).toEqual(before);
    });
  });
});

test('edits treat an ACL and a capability as Linux does', () => {
  const image = scratchPath();
  succeeds('mkfs', image, '--script', '-', {
    input: `truncate 9 /f\nsetxattr security.capability ${PING} /f\nsetxattr system.posix_acl_access u::rw,u:7:rw,g::r,o::- /f`,
  });
  const shown = () => succeeds('ls', image, '-l', '--xattrs').stdout;
  apply(image, 'chmod u+x /f\nchown 3 /f\nmv /f /g');
  expect(shown()).toMatch(/^-rwxr-----\+.*capability.*user::rwx,user:7:rw-,group::r--,mask::rw-/s);
  apply(image, 'chmod 700 /g\ntruncate 3 /g');
  expect(shown()).toMatch(/^-rwx------\+[^\n]*\n {2}system[^\n]*mask::---/);
  fails(1, /line 1: "u:7:r" is not an ACL/, 'apply', image, '-', {
    input: 'setxattr system.posix_acl_access u:7:r /g',
  });
  fails(1, /larger than 64 KiB/, 'apply', image, '-', { input: `setxattr user.a ${'x'.repeat(65_537)} /g` });
});

async function withFiles(count, edit, size = 256 << 20) {
  const device = new MemoryDevice(size);
  await mkfs(device);
  const volume = Volume.open(device, { writable: true });
  const { bytesWritten } = await volume.transact(
    (transaction) => {
      for (let index = 0; index < count; index++) {
        transaction.writeFile(`/${index}`, '');
        edit?.(transaction, `/${index}`, index);
      }
    },
    { timeNs: 1n },
  );
  return { volume, bytesWritten };
}

test('a label costs about 8 bytes on each file, and one change writes a few blocks', async () => {
  const label = (transaction, path) =>
    transaction.setExtendedAttribute(path, 'security.selinux', 'x'.repeat(500));
  const [plain, labelled] = [await withFiles(10_000), await withFiles(10_000, label)];
  expect(plain.volume.metadata.ifile().find(7)).toBeUndefined();
  expect(labelled.bytesWritten - plain.bytesWritten).toBeLessThan(10_000 * 12);
  // With the same time, the inode does not change at all.
  const { bytesWritten } = await labelled.volume.transact(
    (edit) => edit.setExtendedAttribute('/5000', 'user.a', 'b'),
    { timeNs: 1n },
  );
  expect(bytesWritten).toBeLessThan(40 * 4096);
  expect(diff(labelled.volume, 2)).toEqual([{ change: 'metadata', path: '/5000', type: 'file' }]);
});

test('more attributes than are held in memory at once all arrive, also on files that change later', async () => {
  const value = (index) => noise(30_000, index);
  const { volume } = await withFiles(1500, (transaction, path, index) => {
    transaction.setExtendedAttribute(path, 'user.a', value(index));
    if (index === 1499) transaction.writeFile('/3', 'later');
    if (index === 1499) transaction.remove('/4');
    if (index === 1499) transaction.writeFile('/4', 'another file');
  });
  for (const index of [0, 3, 700, 1100, 1499])
    expect(lookup(volume.root(), `/${index}`).extendedAttributes().get('user.a').equals(value(index))).toBe(
      true,
    );
  expect(lookup(volume.root(), '/4').extendedAttributes().size).toBe(0);
});

test.skipIf(!has.tools)('mkfs allows for their room, also far into a large tree', () => {
  const tree = makeTree({
    ...manyFiles(1200, (index) => `a${index}`),
    ...manyFiles(600, (index) => `f${index}`),
  });
  const records = Array.from(
    { length: 600 },
    (_, index) => `# file: f${index}\nuser.a=0x${noise(3500, index).toString('hex')}\n\n`,
  );
  fs.writeFileSync(`${tree}.list`, records.join(''));
  run('cd "$1"; setfattr --restore="$1.list"', tree);
  const image = scratchPath();
  const [, size] = /--size (\w+)/.exec(
    fails(1, /does not fit/, 'mkfs', image, '--from', tree, '--size', '4M').stderr,
  );
  succeeds('mkfs', image, '--from', tree, '--size', size);
  expect(Object.keys(xattrsIn(image))).toHaveLength(600);
});

test('any count of holes is stored exactly', () => {
  const entries = new Map(
    [0, 254, 255, 256, 510, 2 ** 40].map((holes, ino) => [ino, { xattrs: 'lost', stamp: 1, holes }]),
  );
  expect(decodeEntries(1, encodeEntries(entries))).toEqual(entries);
});
