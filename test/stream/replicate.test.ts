import fs from 'node:fs';
import { expect, test } from 'vitest';
import { fails, hashFile, json, succeeds } from '../support/cli';
import { expectKernelAccepts } from '../support/kernel';
import { manifestOfImage, snapshotManifests } from '../support/manifest';
import { has } from '../support/needs';
import { noise } from '../support/random';
import { scratchFile, scratchPath } from '../support/scratch';

/** Every snapshot has the same time, so only names and content tell them apart. */
const env = { SOURCE_DATE_EPOCH: '1800000000' };

function change(image, name, content = noise(50_000, name)) {
  succeeds('apply', image, '-', ...(name ? ['--snapshot', name] : []), {
    input: `put ${scratchFile(content)} /${name || 'loose'}`,
    env,
  });
}

function source(...names) {
  const image = scratchPath();
  succeeds('mkfs', image, '--size', '16M', '-L', 'data');
  for (const name of names) change(image, name);
  return image;
}

const sent = (...args) => json('replicate', ...args).sent.map(({ name }) => name);
const namesIn = (image) => json('snapshot', 'list', image).map(({ name }) => name);

test('it makes the replica, sends what is missing in order, and then has nothing to do', async () => {
  const [image, replica] = [source('a', 'b'), scratchPath()];
  fs.chmodSync(image, 0o600);
  expect([sent(image, replica, '-n'), fs.existsSync(replica)]).toEqual([['a', 'b'], false]);
  expect(succeeds('replicate', image, replica, '-q').stderr).toMatch(/made a new replica/);
  expect([json('info', replica).label, fs.statSync(replica).mode & 0o777]).toEqual(['data', 0o600]);
  succeeds('snapshot', 'delete', replica, 'a');
  change(image, 'c');
  for (const content of ['one', 'two']) {
    change(image, '', content);
    succeeds('snapshot', 'create', image, { env });
  }
  expect(sent(image, replica)).toEqual(['c', null, null]);
  const before = hashFile(replica);
  expect([sent(image, replica), hashFile(replica)]).toEqual([[], before]);
  change(image, '', 'three');
  expect(succeeds('replicate', image, replica).stderr).toMatch(/are in no snapshot/);
  if (has.kernel)
    await expectKernelAccepts(
      replica,
      manifestOfImage(image, json('snapshot', 'list', image).at(-1).cno),
      snapshotManifests(replica),
    );
});

test("where the source has lost the replica's newest snapshot, an older one serves, and none is removed", () => {
  const [image, replica] = [source('a', 'b'), scratchPath()];
  sent(image, replica);
  succeeds('snapshot', 'delete', image, 'b');
  expect(succeeds('replicate', image, replica).stderr).toMatch(/has later snapshots than "a"/);
  change(image, 'c');
  expect(json('replicate', image, replica)).toMatchObject({ common: { name: 'a' }, sent: [{ name: 'c' }] });
  expect([namesIn(replica), manifestOfImage(replica)]).toEqual([['a', 'b', 'c'], manifestOfImage(image)]);
});

test("the replica's own files go only with --force", () => {
  const [image, replica] = [source('a'), scratchPath()];
  sent(image, replica);
  change(replica, '');
  fails(1, /has been changed since its last snapshot/, 'replicate', image, replica);
  change(image, 'b');
  expect(sent(image, replica, '--force')).toEqual(['b']);
  expect(manifestOfImage(replica)).toEqual(manifestOfImage(image));

  const lookalike = source();
  change(lookalike, 'b', 'other content');
  fails(1, /has no snapshot in common/, 'replicate', image, lookalike);
  const notes = scratchFile('notes');
  fails(1, /volume/, 'replicate', image, notes, '--force');
  expect(fs.readFileSync(notes, 'utf8')).toBe('notes');
  fails(2, /cannot be the replica/, 'replicate', image, image);
  fails(1, /has no snapshots/, 'replicate', source(), scratchPath());
});

test('a replica that fills up keeps what has arrived, and the next run goes on', () => {
  const [image, replica] = [source('a'), scratchPath()];
  change(image, 'b', noise(6 << 20));
  fails(1, /has all up to "a"/, 'replicate', image, replica, '--size', '4M');
  succeeds('resize', replica, '16M');
  expect(sent(image, replica)).toEqual(['b']);
});

test('an older snapshot that only looks the same is not common, and nothing is rolled back for it', () => {
  const [image, other, replica] = [source(), source('mon', 'tue'), scratchPath()];
  change(image, 'mon', 'other content');
  sent(other, replica);
  const before = hashFile(replica);
  fails(1, /has no snapshot in common/, 'replicate', image, replica);
  succeeds('snapshot', 'delete', other, 'tue');
  change(other, 'tue', 'made again');
  for (const more of [[], ['-n'], ['--force']])
    fails(1, /has another snapshot named "tue"/, 'replicate', other, replica, ...more);
  expect(hashFile(replica)).toEqual(before);
});

test('it says so when a snapshot is too old to be sent', () => {
  const [image, replica] = [source('a'), scratchPath()];
  change(image, '');
  const { checkpoint } = json('info', image);
  change(image, 'b');
  sent(image, replica);
  succeeds('snapshot', 'create', image, 'late', '--at', checkpoint);
  expect(succeeds('replicate', image, replica).stderr).toMatch(/lacks 1 older snapshot, up to "late"/);
});
