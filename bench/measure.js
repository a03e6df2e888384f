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

/** Runs both sides in turn, so that a machine whose speed drifts treats them alike. */
export function race({ ours, theirs, before = ':', rounds = ROUNDS }) {
  const runs = Array.from({ length: rounds }, () =>
    [ours, theirs].map((command) => (sh(`${before}; sync`), timed(command))),
  );
  const [us, them] = [0, 1].map((side) => median(runs.map((pair) => pair[side].seconds)));
  return {
    ours: `${us.toFixed(2)} s`,
    theirs: `${them.toFixed(2)} s`,
    ratio: us / them,
    peakMiB: Math.max(...runs.map(([run]) => run.peakMiB)),
  };
}
