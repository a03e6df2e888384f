// The systemd units. Their commands are run against an image, which stands for the mount point.
import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { json, LFS, projectRoot, succeeds } from '../support/cli';
import { hasProgram } from '../support/needs';
import { noise } from '../support/random';
import { scratchDirectory, scratchPath } from '../support/scratch';
import { makeTree, writeAt } from '../support/volumes/sample-tree';

type Variables = Record<string, string>;

const UNITS = join(projectRoot, 'packaging/systemd');
const atHour = (hour: number): Variables => ({ SOURCE_DATE_EPOCH: String(1_800_000_000 + hour * 3600) });

const valuesOf = (unit: string, key: string): string[] =>
  Array.from(
    fs.readFileSync(join(UNITS, unit), 'utf8').matchAll(new RegExp(`^${key}=(.*)`, 'gm')),
    ([, value]) => value!,
  );

const wordsOf = (line: string): string[] =>
  Array.from(line.matchAll(/'([^']*)'|"([^"]*)"|\S+/g), ([word, single, double]) => single ?? double ?? word);

/** Follows systemd.service(5), and throws at any % or $ that systemd would not pass on as the unit means it. */
function expand(word: string, mountPoint: string, variables: Variables): string[] {
  if (/^\$\w+$/.test(word)) return wordsOf(variables[word.slice(1)] ?? '');
  if (/^\$\{\w+\}$/.test(word)) return [variables[word.slice(2, -1)] ?? ''];
  const meanings: Variables = { '%f': mountPoint, '%%': '%', $$: '$' };
  return [
    word.replace(/[%$].?/g, (escape) => meanings[escape] ?? expect.unreachable(`${escape} in ${word}`)),
  ];
}

/** Returns what the service printed, and the status of the command at which it ended. */
function runService(
  unit: string,
  mountPoint: string,
  settings: Variables,
): { status: number | null; output: string } {
  const bin = scratchDirectory();
  fs.writeFileSync(join(bin, 'lfs'), `#!/bin/sh\nexec "${process.execPath}" "${LFS}" "$@"\n`, {
    mode: 0o755,
  });
  const defaults = valuesOf(unit, 'Environment')
    .flatMap(wordsOf)
    .map((pair) => pair.split(/=(.*)/));
  const env = { PATH: `${bin}:/usr/bin:/bin`, HOME: bin, ...Object.fromEntries(defaults), ...settings };
  let output = '';
  for (const line of [...valuesOf(unit, 'ExecStart'), ...valuesOf(unit, 'ExecStopPost')]) {
    const [program, ...args] = wordsOf(line).flatMap((word) => expand(word, mountPoint, env));
    const { status, stdout, stderr } = spawnSync(program!, args, { env, encoding: 'utf8' });
    output += stdout + stderr;
    if (status !== 0) return { status, output };
  }
  return { status: 0, output };
}

function newVolume(): string {
  const image = join(scratchDirectory(), 'with space');
  succeeds('mkfs', image, '--size', '8M', { env: atHour(0) });
  return image;
}

const SILENT = { status: 0, output: '' };

test('the snapshot service names its snapshot by the time in UTC, and prunes only its own', () => {
  const image = newVolume();
  const names = (): string[] => json('snapshot', 'list', image).map(({ name }) => name);
  succeeds('snapshot', 'create', image, 'manual', { env: atHour(0) });
  succeeds('snapshot', 'create', image, 'hourly-old', { env: atHour(1) });
  expect(runService('lfs-snapshot@.service', image, { TZ: 'JST-9' })).toEqual(SILENT);
  expect(names()).toEqual(['manual', 'hourly-old', expect.stringMatching(/^hourly-[\d-]{10}T\d{6}Z$/)]);
  const made = names()[2]!;
  const time = Date.parse(made.replace(/^hourly-(.*T..)(..)/, '$1:$2:'));
  expect(Math.abs(Date.now() - time)).toBeLessThan(600_000);

  // The next run may come within the same second.
  succeeds('snapshot', 'rename', image, made, 'hourly-earlier');
  expect(runService('lfs-snapshot@.service', image, { KEEP: '--keep-last 2' })).toEqual(SILENT);
  expect(names()).toEqual(expect.arrayContaining(['manual', 'hourly-earlier']));
  expect(runService('lfs-snapshot@.service', scratchPath(), {}).status).toBe(1);
});

test('the backup service adds to a set and prunes it, and starts none', () => {
  const [image, places] = [newVolume(), [scratchPath(), scratchPath()]];
  const night = (day: number, settings: Variables = {}): ReturnType<typeof runService> =>
    runService('lfs-backup@.service', image, { PLACES: places.join(' '), ...atHour(24 * day), ...settings });
  const generations = (): number[] => json('backup', 'list', ...places).map(({ generation }) => generation);
  expect([night(0).status, places.filter((place) => fs.existsSync(place))]).toEqual([1, []]);
  succeeds('backup', 'create', image, ...places, { env: atHour(0) });
  expect([night(1), generations()]).toEqual([SILENT, [1, 2]]);
  expect([night(2, { BACKUP_KEEP: '--keep-last 1' }), generations()]).toEqual([SILENT, [3]]);
});

test('the scrub service seals and mends, and fails for the night on which it has found rot', () => {
  const [image, SEALS] = [scratchPath(), scratchPath('with space')];
  const content = noise(3_000_000);
  succeeds('mkfs', image, '--size', '32M', '--no-seal', '--from', makeTree({ file: content }));
  const night = (): ReturnType<typeof runService> => runService('lfs-scrub@.service', image, { SEALS });
  expect(night()).toMatchObject({ status: 0, output: expect.stringMatching(/Protected by outside seals/) });
  writeAt(image, fs.readFileSync(image).indexOf(content.subarray(8192, 8200)), Buffer.from('rot'));
  expect(night()).toMatchObject({ status: 3, output: expect.stringContaining('Mended (1):\n  /file\n') });
  expect(night().status).toBe(0);
});

test('the cleaner service passes its flags to a watch, and is not restarted for a mistake in them', () => {
  const run = (settings: Variables): ReturnType<typeof runService> =>
    runService('lfs-clean@.service', newVolume(), settings);
  expect(run({}).output).toMatch(/--watch needs a mounted volume, and .*with space is not mounted/);
  const { status, output } = run({ CLEAN: '--protect 10m --target 200%' });
  expect(output).toMatch(/"200%" is not a share/);
  expect(valuesOf('lfs-clean@.service', 'RestartPreventExitStatus')).toEqual([String(status)]);
});

test.each(['lfs-snapshot@.service', 'lfs-backup@.service', 'lfs-clean@.service', 'lfs-scrub@.service'])(
  '%s lets a killed lfs release its lock',
  (unit) => {
    expect(valuesOf(unit, 'KillMode')).toEqual(['process']);
    expect(valuesOf(unit, '(?:Private|Protect|Dynamic|Temporary|ReadOnly|ReadWrite|Bind|Root)\\w+')).toEqual(
      [],
    );
  },
);

test.runIf(hasProgram('systemd-analyze'))('systemd finds no fault in them', () => {
  const instances = fs.readdirSync(UNITS).map((name) => join(UNITS, name.replace('@', '@srv-my\\x20data')));
  const { status, stdout, stderr } = spawnSync('systemd-analyze', ['verify', '--man=no', ...instances], {
    encoding: 'utf8',
  });
  // It also speaks of the machine's own units.
  const faults = (stdout + stderr).split('\n').filter((line) => line.includes('lfs-'));
  expect([status, faults]).toEqual([0, []]);
});
