// Root file systems: layers, owners, scripts and reproducible times.
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { encodeTarHeader } from '../../lib/tree/archive/tar-format';
import { fails, hashFile, json, succeeds } from '../support/cli';
import { expectKernelAccepts } from '../support/kernel';
import { boot } from '../support/machine';
import { manifestOfImage } from '../support/manifest';
import { debianRoot, has, qemuKernel } from '../support/needs';
import { noise } from '../support/random';
import { scratchDirectory, scratchFile, scratchPath } from '../support/scratch';
import { makeTree, manyFiles } from '../support/volumes/sample-tree';
import { expectSameTree, PING, run, xattrsIn } from '../support/xattrs';

const UUID = '11111111-2222-3333-4444-555555555555';
const listing = (image) => Object.fromEntries(json('ls', image, '-R').map((entry) => [entry.path, entry]));
const tarOf = (...headers) =>
  scratchFile(
    Buffer.concat([
      ...headers.map((header) => encodeTarHeader({ mode: 0o644, ...header })),
      Buffer.alloc(1024),
    ]),
  );

test('later sources lie over earlier ones, and whiteouts delete only what is below', () => {
  const base = makeTree({
    ...{
      'etc/kept': 'base',
      'etc/over': 'base',
      'etc/gone': '',
      'tree/a/b': '',
      'opaque/old': '',
      'opaque/sub/old': '',
    },
    ...{ 'to-file/x': '', 'to-dir': '', 'back/old': '', 'private/': '', program: 'binary' },
  });
  fs.chmodSync(`${base}/private`, 0o700);
  const middle = makeTree({
    ...{
      'etc/over': 'middle',
      'etc/.wh.gone': '',
      '.wh.tree': '',
      'opaque/.wh..wh..opq': '',
      'opaque/sub/new': '',
    },
    ...{ 'to-file': 'file', 'to-dir/y': '', '.wh.back': '', 'back/new': '', '.wh.nothing': '' },
  });
  const top = tarOf(
    { path: 'private/new' },
    { path: 'tree/c' },
    { path: 'alias', flag: '1', linkpath: 'program' },
  );
  const image = scratchPath();
  succeeds('mkfs', image, '--from', base, '--from', middle, '--from', top);
  const found = listing(image);
  expect(Object.keys(found).join(' ')).toBe(
    '/alias /back /back/new /etc /etc/kept /etc/over /opaque /opaque/sub /opaque/sub/new /private /private/new /program /to-dir /to-dir/y /to-file /tree /tree/c',
  );
  expect(succeeds('cat', image, '/etc/over').stdout).toBe('middle');
  expect(found['/private'].mode).toBe('0700');
  expect(found['/alias']).toMatchObject({ ino: found['/program'].ino, links: 2, size: 6 });
  succeeds('fsck', '-fn', image);

  succeeds('mkfs', image, '-f', '--from', middle);
  expect(listing(image)).toHaveProperty(['/.wh.tree']);
});

test('large layers are read ahead, each by itself', () => {
  const layers = [2, 3].map((step) => makeTree(manyFiles(2500, (index) => `d${index % 7}/${index * step}`)));
  const [image, merged, out] = [scratchPath(), scratchDirectory(), scratchPath()];
  succeeds('mkfs', image, '--from', layers[0], '--from', layers[1]);
  run(
    'cp -a "$1/." "$3"; cp -a "$2/." "$3"; lfs extract "$4" "$5"; diff -r "$3" "$5"',
    ...layers,
    merged,
    image,
    out,
  );
});

test('--owner and --script make a system image in one checkpoint, which has room for what the script adds', async () => {
  const [image, large] = [scratchPath(), scratchFile(noise(40 << 20))];
  const script = `mkdir /dev\nmknod /dev/null c 1 3\nchmod 666 /dev/null\nmknod /dev/sda b 8 0\nmkfifo /dev/initctl
    chown 0:42 /etc/shadow\nsetxattr security.capability ${PING} /ping\nput ${large} /large`;
  const tree = makeTree({ 'etc/shadow': '', ping: 'x' });
  succeeds('mkfs', image, '--from', tree, '--owner', '7:8', '--script', scratchFile(script));
  expect(listing(image)).toMatchObject({
    '/dev/null': { type: 'char', mode: '0666', device: { major: 1, minor: 3 }, uid: 7 },
    '/dev/sda': { type: 'block' },
    '/dev/initctl': { type: 'fifo' },
    '/etc/shadow': { uid: 0, gid: 42 },
    '/large': { uid: 7, gid: 8, size: 40 << 20 },
  });
  expect(Object.keys(xattrsIn(image))).toEqual(['/ping']);
  expect(json('info', image).checkpoints).toBe(1);
  if (has.kernel) await expectKernelAccepts(image, manifestOfImage(image));
});

test('mistakes are found before the image is touched', () => {
  const [image, tree] = [scratchFile(noise(8 << 20)), makeTree({ a: 'a' })];
  const before = hashFile(image);
  const refuses = (status, message, ...flags) =>
    fails(status, message, 'mkfs', image, '-f', '--from', tree, ...flags);
  refuses(1, /line 2: \/b does not exist/, '--script', scratchFile('chmod 600 /a\nchmod 600 /b'));
  refuses(1, /line 1: expected `mknod/, '--script', scratchFile('mknod /x c 1'));
  refuses(1, /line 1: 5000 is not a valid major/, '--script', scratchFile('mknod /x c 5000 1'));
  refuses(1, /does not fit/, '--script', scratchFile(`put ${scratchFile(noise(9 << 20))} /x`));
  refuses(1, /cannot read .*absent/, '--from', `${tree}/absent`);
  refuses(2, /"me" is not an owner/, '--owner', 'me');
  refuses(2, /owner is out of range/, '--owner', '4294967295:0');
  refuses(2, /stdin can be read only once/, '--from', '-', '--script', '-');
  refuses(2, /SOURCE_DATE_EPOCH is not set/, '--clamp-times', { env: { SOURCE_DATE_EPOCH: '' } });
  expect(hashFile(image)).toBe(before);
});

test('--clamp-times makes two checkouts equal, and without it a later file gets a warning', () => {
  const env = { SOURCE_DATE_EPOCH: '1600000000' };
  const build = (...flags) => {
    const [image, tree] = [scratchPath(), makeTree({ 'd/new': 'new', old: 'old' })];
    fs.utimesSync(`${tree}/old`, 5, 5);
    const script = scratchFile(`put ${scratchFile('put')} /put`);
    return {
      image,
      ...succeeds('mkfs', image, '-U', UUID, '--from', tree, '--script', script, ...flags, { env }),
    };
  };
  const [first, second, unclamped] = [build('--clamp-times'), build('--clamp-times'), build()];
  expect([first.stderr, hashFile(first.image)]).toEqual(['', hashFile(second.image)]);
  expect(listing(first.image)).toMatchObject({
    '/old': { mtimeNs: '5000000000' },
    '/d/new': { mtimeNs: '1600000000000000000' },
  });
  expect(unclamped.stderr).toMatch(/is later than SOURCE_DATE_EPOCH.*--clamp-times/);
  expect(Date.parse(listing(unclamped.image)['/d/new'].mtime)).toBeGreaterThan(1.7e12);
});

describe.skipIf(!has.debianRoot)('a Debian root', () => {
  test('is built without root, twice with the same bytes, and Linux boots from it', async () => {
    const work = makeTree({
      init: '#!/bin/sh\ngrep " / " /proc/mounts\necho written >/new && dpkg --verify && echo "verified $(dpkg -l | wc -l)"\nsync\necho b >/proc/sysrq-trigger\n',
      script: 'put init /sbin/init\nchmod 755 /sbin/init\nmknod /dev/ttyS0 c 4 64',
      'first/init':
        '#!/bin/busybox sh\n/bin/busybox --install -s /bin\nmodprobe -a virtio_pci virtio_blk nilfs2\nmkdir -p /dev\nmount -t devtmpfs none /dev\nmount -t nilfs2 /dev/vda /newroot\nmount -t proc none /newroot/proc\nexec switch_root /newroot /sbin/init\n',
    });
    run('cp "$2" "$1/root.tar"; chmod 755 "$1/first/init"; chown -R 65534 "$1"', work, debianRoot);
    for (const image of ['one', 'two'])
      succeeds('mkfs', image, '-U', UUID, '--from', 'root.tar', '--script', 'script', '--clamp-times', {
        cwd: work,
        uid: 65534,
        gid: 65534,
        env: { SOURCE_DATE_EPOCH: '1700000000' },
      });
    expect(hashFile(`${work}/one`)).toBe(hashFile(`${work}/two`));

    // The kernel unpacks both archives, so ours replaces the first program.
    run(
      'cd "$1/first"; (cat "$2/initrd"; echo init | cpio -o -H newc) >../initrd; ln -s "$2/vmlinuz" ..',
      work,
      qemuKernel,
    );
    const console = await boot('qemu', [`${work}/one`], scratchDirectory(), work);
    expect(console).toMatch(/\/dev\/vda \/ nilfs2 rw.*verified \d\d/s);
    expect(console).not.toMatch(/NILFS.*(error|warn)/i);
    expect(succeeds('cat', `${work}/one`, '/new').stdout).toBe('written\n');
    expect(xattrsIn(`${work}/one`)['/usr/bin/ping']).toHaveProperty(['security.capability']);
  });

  test('comes back from sync and extract with no difference', () => {
    const [root, image, out] = [scratchDirectory(), scratchPath(), scratchPath()];
    run('tar -C "$1" --numeric-owner --xattrs --xattrs-include="*" -xpf "$2"', root, debianRoot);
    succeeds('mkfs', image, '--size', '400M');
    succeeds('sync', image, root);
    succeeds('extract', image, out);
    expect(Object.keys(xattrsIn(image))).toEqual(['/usr/bin/ping', '/var/log']);
    expectSameTree(root, out);
  });
});
