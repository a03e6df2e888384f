import fs from 'node:fs';
import { beforeAll, describe, expect, test } from 'vitest';
import { fails, hashFile, json, lfs, projectRoot, shell, succeeds } from '../support/cli';
import { manifestOfDirectory, mapManifest } from '../support/manifest';
import { has, isRoot, IN_FULL } from '../support/needs';
import { noise } from '../support/random';
import { makeTree, sampleTree, writeAt } from '../support/volumes/sample-tree';
import { scratchDirectory, scratchPath } from '../support/scratch';

const source = sampleTree();
const expected = manifestOfDirectory(source);
const image = scratchPath();
const withoutSockets = mapManifest(expected, (entry) => entry.type !== 'socket' && entry);

beforeAll(() => void succeeds('mkfs', image, '--from', source));

test('everything comes out as it went in, holes included', () => {
  const copy = scratchPath();
  expect(json('extract', image, copy)).toMatchObject({ entries: Object.keys(expected).length, skipped: [] });
  expect(manifestOfDirectory(copy)).toEqual(expected);
  expect(fs.statSync(`${copy}/sparse`).blocks * 512).toBeLessThan(100_000);
  expect(fs.statSync(`${copy}/a/third`).ino).toBe(fs.statSync(`${copy}/links/first`).ino);
});

test('without the native module, times are right to the microsecond and the socket is listed', () => {
  const copy = scratchPath();
  fails(3, /^\/socket: .*koffi module\n$/, 'extract', image, copy, { env: { LFS_NO_NATIVE: '1' } });
  const microseconds = (entry) => ({ ...entry, mtime_ns: (BigInt(entry.mtime_ns) + 10n ** 19n) / 1000n });
  expect(mapManifest(manifestOfDirectory(copy), microseconds)).toEqual(
    mapManifest(withoutSockets, microseconds),
  );
});

test('--path takes the contents of a directory, or one file', () => {
  const copy = scratchPath();
  succeeds('extract', image, copy, '--path', '/a/b/c');
  succeeds('extract', image, copy, '--path', 'times/1960');
  expect(Object.keys(manifestOfDirectory(copy))).toEqual(['/1960', '/d', '/d/deep.txt']);
  fails(1, /does not exist/, 'extract', image, `${copy}/not-made`, '--path', '/nope');
  expect(fs.existsSync(`${copy}/not-made`)).toBe(false);
});

test.skipIf(!has.tools)('GNU tar unpacks our archive to the same tree', () => {
  const copy = scratchDirectory();
  const result = shell(
    'lfs extract "$1" - --tar | tar -C "$2" --numeric-owner --warning=no-timestamp -xp',
    image,
    copy,
  );
  expect(result).toMatchObject({ status: 3, stderr: '/socket: tar cannot hold a socket\n' });
  expect(manifestOfDirectory(copy)).toEqual(withoutSockets);
  expect(fs.statSync(`${copy}/sparse`).blocks * 512).toBeLessThan(100_000);
});

test('what is already there is kept unless asked, and the image itself always', () => {
  const home = makeTree({});
  const own = `${home}/own.img`;
  succeeds('mkfs', own, '--from', makeTree({ 'own.img': 'inner', file: 'new' }));
  fs.writeFileSync(`${home}/file`, 'mine');
  const before = hashFile(own);
  fails(3, /\/file: it exists already/, 'extract', own, home);
  fails(1, /already exists/, 'extract', own, `${home}/file`, '--tar');
  expect(fs.readFileSync(`${home}/file`, 'utf8')).toBe('mine');
  fails(3, /would replace the image/, 'extract', own, home, '--overwrite');
  fails(2, /the image itself/, 'extract', own, own, '--tar', '--overwrite');
  expect(fs.readFileSync(`${home}/file`, 'utf8')).toBe('new');
  expect(hashFile(own)).toBe(before);
});

describe('nothing lands outside DEST', () => {
  test.each([[[]], [['--overwrite']]])('through links that are already in it (%j)', (flags) => {
    const [outside, copy] = [makeTree({ victim: 'safe' }), scratchDirectory()];
    const before = manifestOfDirectory(outside);
    fs.symlinkSync(outside, `${copy}/sizes`);
    fs.symlinkSync(`${outside}/victim`, `${copy}/sparse`);
    fs.linkSync(`${outside}/victim`, `${copy}/only-hole`);
    expect(lfs('extract', image, copy, ...flags).status).toBe(flags.length ? 0 : 3);
    fs.rmSync(`${copy}/only-hole`);
    expect(manifestOfDirectory(outside)).toEqual(before);
  });

  test('through names that a damaged directory holds', () => {
    const [outside, damaged] = [scratchDirectory(), scratchPath()];
    const tree = makeTree({ QQQescaped: 'x', 'twin-b/planted': 'x', fine: 'x' });
    fs.symlinkSync(outside, `${tree}/twin-a`);
    succeeds('mkfs', damaged, '--from', tree, '--size', '2M', '--no-seal');
    const bytes = fs.readFileSync(damaged);
    writeAt(damaged, bytes.indexOf('QQQescaped'), '../');
    writeAt(damaged, bytes.indexOf('twin-b'), 'twin-a');
    fails(3, /impossible name[^]*name twice/, 'extract', damaged, `${outside}/dest`, '--overwrite');
    expect(Object.keys(manifestOfDirectory(outside))).toEqual(['/dest', '/dest/fine', '/dest/twin-a']);
  });
});

describe.skipIf(!isRoot)('without root', () => {
  const NOBODY = 65534;
  // The checkout may lie where nobody cannot reach it.
  const program = scratchDirectory();
  const asNobody = (...args) =>
    shell(
      `setpriv --reuid ${NOBODY} --regid ${NOBODY} --clear-groups "${process.execPath}" "$@"`,
      `${program}/bin/run.js`,
      ...args,
    );
  const home = scratchDirectory();

  beforeAll(() => {
    shell(
      'cd "$1"; cp -r bin dist package.json oclif.manifest.json "$2"; cp -al node_modules "$2" || cp -r node_modules "$2"',
      projectRoot,
      program,
    );
    fs.chownSync(home, NOBODY, NOBODY);
  });

  test('extract does what it can, drops set-ID bits, and lists the rest', () => {
    const result = asNobody('extract', image, `${home}/copy`, '--json');
    expect(result.status).toBe(3);
    expect(JSON.parse(result.stdout).skipped).toEqual(
      expect.arrayContaining([
        { path: '/char', reason: 'making a device node needs root' },
        { path: '/sparse', reason: expect.stringMatching(/owner/) },
      ]),
    );
    const possible = (entry) =>
      !entry.rdev && { ...entry, uid: NOBODY, gid: NOBODY, mode: entry.mode.replace(/^4/, '0') };
    expect(manifestOfDirectory(`${home}/copy`)).toEqual(mapManifest(expected, possible));
  });

  test('mkfs works, and lists what it may not read', () => {
    const tree = makeTree({ open: 'a', secret: 'b', 'locked/file': 'c' });
    fs.chmodSync(`${tree}/secret`, 0o600);
    fs.chmodSync(`${tree}/locked`, 0o700);
    expect(asNobody('mkfs', `${home}/image`, '--from', tree)).toMatchObject({
      status: 3,
      stderr: '/locked: cannot read it: permission denied\n/secret: cannot read it: permission denied\n',
    });
    expect(succeeds('ls', `${home}/image`).stdout).toBe('open\n');
  });
});

test.runIf(IN_FULL)(
  'enough files for the second thread come out the same, and are kept or replaced as told',
  () => {
    const content = (index) =>
      Buffer.concat([
        Buffer.alloc((index % 3) * 4096),
        noise(index % 5000),
        Buffer.alloc((index % 2) * 9000),
      ]);
    const tree = makeTree(
      Object.fromEntries(
        Array.from({ length: 9000 }, (_, index) => [`${index % 7}/${index % 11}/${index}`, content(index)]),
      ),
    );
    const [image, out] = [scratchPath(), scratchPath()];
    succeeds('mkfs', image, '--from', tree);
    succeeds('extract', image, out);
    expect(manifestOfDirectory(out)).toEqual(manifestOfDirectory(tree));

    const again = lfs('extract', image, out, '--json');
    expect(again.status).toBe(3);
    expect(JSON.parse(again.stdout).entries).toBe(7 + 77);
    expect(JSON.parse(again.stdout).skipped).toHaveLength(9000);
    fs.writeFileSync(`${out}/6/9/20`, 'mine');
    succeeds('extract', image, out, '--overwrite');
    expect(manifestOfDirectory(out)['/6/9/20']).toEqual(manifestOfDirectory(tree)['/6/9/20']);
  },
);

test('files get their own owner and mode, whatever the umask and the directory would give them', () => {
  const modes = [0o644, 0o666, 0o666, 0o600, 0o755, 0o4755, 0o644];
  const tree = makeTree(Object.fromEntries(modes.map((_, index) => [`${index >> 2}/${index}`, 'x'])));
  modes.forEach((mode, index) => fs.chmodSync(`${tree}/${index >> 2}/${index}`, mode));
  const [image, out] = [scratchPath(), makeTree({})];
  succeeds('mkfs', image, '--from', tree);
  fs.mkdirSync(`${out}/1`);
  if (isRoot) fs.chownSync(`${out}/1`, 0, 1234);
  fs.chmodSync(`${out}/1`, 0o2775);
  expect(shell('umask 027; lfs extract "$1" "$2" --overwrite', image, out).status).toBe(0);
  expect(manifestOfDirectory(out)).toEqual(manifestOfDirectory(tree));
});
