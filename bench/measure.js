import { spawnSync } from 'node:child_process';
import fs from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';

export const LFS = `${process.execPath} ${fileURLToPath(new URL('../bin/run.js', import.meta.url))}`;
export const ROUNDS = Number(process.env.LFS_BENCH_ROUNDS ?? 3);
const { LFS_BENCH_KEEP: kept, LFS_BENCH_DIR: parent = tmpdir() } = process.env;
export const work = kept ? resolve(kept) : fs.mkdtempSync(join(parent, 'lfs-bench-'));
if (kept) fs.mkdirSync(work, { recursive: true });
else process.on('exit', () => spawnSync('rm', ['-rf', work]));
process.on('SIGINT', () => process.exit(1));

// Extra certificates make every start of Node slower, which would flatter a ratio against it.
export const env = {
  ...process.env,
  PATH: `${process.env.PATH}:/usr/sbin:/sbin`,
  NODE_EXTRA_CA_CERTS: undefined,
};

/** Runs a bash command in the work directory, and returns its output. */
export function sh(command) {
  const result = spawnSync('bash', ['--norc', '-eo', 'pipefail', '-c', command], {
    cwd: work,
    env,
    encoding: 'utf8',
    maxBuffer: 2 ** 30,
  });
  if (result.status !== 0)
    throw new Error(`\`${command}\` failed:\n${result.stderr}${result.stdout.slice(-2000)}`);
  return result.stdout;
}

export function timed(command, status = 0) {
  const start = performance.now();
  sh(`/usr/bin/time -f %M -o peak ${command} >/dev/null && status=0 || status=$?; [ $status = ${status} ]`);
  const seconds = (performance.now() - start) / 1000;
  return {
    seconds,
    peakMiB: Number(fs.readFileSync(join(work, 'peak'), 'utf8').trim().split('\n').at(-1)) / 1024,
  };
}

export const median = (values) => values.toSorted((a, b) => a - b)[Math.floor(values.length / 2)];

/**
 * Runs ours and each of `peers` in turn, so that a machine whose speed drifts treats them alike. Gives a row for each
 * peer, with what else that has beside its `command`.
 */
export function raceAll({ ours, peers, before = ':', rounds = ROUNDS }) {
  const commands = [ours, ...peers.map(({ command }) => command)];
  const runs = Array.from({ length: rounds }, () =>
    commands.map((command) => (sh(`${before}; sync`), timed(command))),
  );
  const [us, ...others] = commands.map((_, side) => median(runs.map((round) => round[side].seconds)));
  const format = (seconds) => `${seconds.toFixed(seconds < 0.2 ? 3 : 2)} s`;
  return peers.map((peer, index) => ({
    ...peer,
    ours: format(us),
    theirs: format(others[index]),
    ratio: us / others[index],
    peakMiB: Math.max(...runs.map(([run]) => run.peakMiB)),
  }));
}

export const race = ({ theirs, ...rest }) => raceAll({ ...rest, peers: [{ command: theirs }] })[0];
