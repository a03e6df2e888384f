import { describe, expect, test } from 'vitest';
import { applyScript, lookup, MemoryDevice, mkfs, readFile, Volume } from '../../lib';
import { audit } from '../support/audit';
import { fails, json, succeeds } from '../support/cli';
import { stateOf } from '../support/crash';
import { manifestOf } from '../support/manifest';
import { noise } from '../support/random';
import { makeTree } from '../support/volumes/sample-tree';
import { scratchFile, scratchPath } from '../support/scratch';

const host = makeTree({
  'my file': 'hello world',
  other: 'other',
  'tree/inner': 'inner',
  big: noise(3 << 20),
});
const timeNs = 1_800_000_000_000_000_000n;

async function applied(script) {
  const device = new MemoryDevice(16 << 20);
  await mkfs(device);
  const volume = Volume.open(device, { writable: true });
  await applyScript(volume, script, { timeNs });
  await audit(device);
  return { device, volume, root: volume.root() };
}

const SCRIPT = `# set up
mkdir -p /étage/b   # trailing comment

put "${host}/my file" '/étage/a file'
put ${host}/other /étage/b
put ${host}/tree /étage
ln /étage/a\\ file /hard#link
symlink "étage/b" /soft
mv /étage/inner /soft
chmod 4750 /hard#link
chmod g-x,o+r /hard#link
chown 12:34 /hard#link
truncate 5 /hard#link
truncate /étage/b/other 1M
mkdir $'/raw\\xff'
mkdir /gone
rm /gone
rm -f /never-there
`;

test('every command does what its namesake does, in one checkpoint', async () => {
  const { volume, root } = await applied(SCRIPT);
  expect(Object.keys(manifestOf(root))).toEqual([
    '/hard#link',
    '/raw\udcff',
    '/soft',
    '/étage',
    '/étage/a file',
    '/étage/b',
    '/étage/b/inner',
    '/étage/b/other',
  ]);
  expect(lookup(root, '/étage/a file')).toMatchObject({
    mode: 0o4744,
    uid: 12,
    gid: 34,
    links: 2,
    mtimeNs: timeNs,
  });
  expect(String(readFile(root, '/étage/a file'))).toBe('hello');
  expect(readFile(root, '/soft/other').equals(Buffer.concat([Buffer.from('other')], 1 << 20))).toBe(true);
  expect(volume.info().checkpoint).toBe(2);

  await applyScript(volume, `put ${host}/other /hard#link\nrm -r /étage/b`);
  expect(String(readFile(volume.root(), '/étage/a file'))).toBe('other');
});

describe('a script reads the same', () => {
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  test.each([
    ['with CRLF', SCRIPT.replaceAll('\n', '\r\n')],
    ['with CR', SCRIPT.replaceAll('\n', '\r')],
    ['with a byte-order mark', `\ufeff${SCRIPT}`],
    ['as UTF-16', utf16(`\ufeff${SCRIPT.replaceAll('\n', '\r\n')}`)],
    ['as big-endian UTF-16', utf16(`\ufeff${SCRIPT}`).swap16()],
    ['as UTF-16 with no mark', utf16(SCRIPT)],
    [
      'indented, in capitals, with no final newline',
      SCRIPT.replace(/^\w+/gm, (verb) => ` \t${verb.toUpperCase()}\t`).trimEnd(),
    ],
    ['with curly quotes', SCRIPT.replace(/"(.*?)"/g, '“$1”')],
  ])('%s', async (_, variant) => {
    expect(manifestOf((await applied(Buffer.from(variant))).root)).toEqual(
      manifestOf((await applied(SCRIPT)).root),
    );
  });
});

test.each([
  ['frobnicate /a', /"frobnicate" is not a command/],
  ['rm /my file', /expected `rm \[-rf\] PATH`/],
  ['mkdir "/open', /never closed/],
  ['chmod 999 /a', /not a mode/],
  ['chown alice /a', /not an owner/],
  ['chown 99999999999 /a', /not a valid user ID/],
  ['truncate 10 20', /could be the size/],
  ['truncate lots /a', /not a size/],
  ['mkdir /a', /already exists/],
  ['mkdir /x/y', /\/x does not exist/],
  ['rm /a', /not empty/],
  ['rm -r /', /root directory/],
  ['mv /a /a/b', /into itself/],
  ['ln /a /c', /is a directory/],
  [`put ${makeTree({ b: 'file' })} /a`, /would replace a directory/],
  ['put /no/such/file /c', /no such file/],
  [`mkdir /${'n'.repeat(256)}`, /at most 255 bytes/],
  ['mkdir /caf\xe9', /not UTF-8/],
])('`%s` names its line and undoes those before it', async (line, message) => {
  const { device, volume } = await applied('mkdir -p /a/b');
  const before = stateOf(device);
  const result = applyScript(
    volume,
    Buffer.from(`put ${host}/big /big\r\n\r\n# caf\xe9\r\n${line}\r\nmkdir /last`, 'latin1'),
  );
  await expect(result).rejects.toThrow(message);
  await expect(result).rejects.toThrow(/^line 4: /);
  expect(stateOf(device)).toEqual(before);
  expect(volume.info().clean).toBe(true);
});

test('the command takes a file or stdin', () => {
  const image = scratchPath();
  succeeds('mkfs', image, '--size', '8M');
  expect(json('apply', image, scratchFile('mkdir /a'))).toMatchObject({
    edits: 1,
    checkpoint: 2,
    changed: true,
  });
  expect(json('apply', image, '-', '--dry-run', { input: 'rm /a' })).toMatchObject({ checkpoint: 3 });
  expect(json('apply', image, '-', { input: '# nothing\n' })).toMatchObject({
    edits: 0,
    checkpoint: 2,
    changed: false,
  });
  fails(1, /line 2: .*mode/, 'apply', image, '-', { input: 'rm /a\nchmod x /a' });
  fails(1, /is the image itself/, 'apply', image, '-', { input: `put ${image} /self` });
  expect(succeeds('ls', image).stdout).toBe('a\n');
});
