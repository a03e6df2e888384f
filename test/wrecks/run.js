// node test/wrecks/run.js, after a build. It exits with 1 if any rule is broken.
//   LFS_WRECKS        how many cases
//   LFS_SEED          other volumes and other damage
//   LFS_WRECK_ID      only these cases, with commas between
//   LFS_WRECK_SEALED  seals the volumes first
//   LFS_WRECK_OUTSIDE gives fsck and salvage the outside seals of a scrub: `sound`, or `harmed` in one way after another
//   LFS_WRECK_CACHE   a directory that keeps the aged volumes between runs
//   LFS_WRECK_KEEP    a directory for each case's images, bad sectors (by byte offset) and problems
//   LFS_WRECK_LINUX   the share of repaired volumes that Linux gets, from 0 to 1
//   LFS_WRECK_TWINS   one case in so many is also run in little memory, and with the full check of each snapshot
//   LFS_WRECK_JOBS    how many processes share the cases
//   LFS_TRANSCRIPT    a directory for each case's reports and the hash of its repaired image
//   LFS_WRECK_VERBOSE prints each failure as it happens
//   LFS_WRECK_QEMU    the directory of a kernel for qemu, instead of user-mode Linux
import { join, resolve } from 'node:path';
import { caseIds } from './campaign.js';
import { runInParallel } from './parallel.js';
import { failureLines, figuresOf, percent, shareInPlace, TOOLS } from './figures.js';
import { quickScratch } from './scratch.js';

const GOAL = 0.995;
const { env } = process;

function numberFrom(name, fallback) {
  const value = Number(env[name] || fallback);
  if (!(value >= 0)) throw new Error(`${name} must be a number.`);
  return value;
}

if (!['', 'sound', 'harmed'].includes(env.LFS_WRECK_OUTSIDE ?? ''))
  throw new Error('LFS_WRECK_OUTSIDE must be sound or harmed.');

const replayed = env.LFS_WRECK_ID ? env.LFS_WRECK_ID.split(',') : undefined;
const ids =
  replayed ?? caseIds(numberFrom('LFS_WRECKS', env.LFS_REQUIRE ? (env.LFS_WRECK_SEALED ? 21 : 45) : 3));
const scratch = quickScratch();
const settings = {
  seed: env.LFS_SEED ?? '',
  scratch,
  cache: resolve(env.LFS_WRECK_CACHE || join(scratch, 'aged')),
  keep: env.LFS_WRECK_KEEP,
  linuxShare: numberFrom('LFS_WRECK_LINUX', replayed ? 1 : 0.1),
  twinsEvery: numberFrom('LFS_WRECK_TWINS', replayed ? 1 : 4),
  isSealed: Boolean(env.LFS_WRECK_SEALED),
  outsideSeals: env.LFS_WRECK_OUTSIDE || undefined,
  qemuKernel: env.LFS_WRECK_QEMU,
};
const { cases, mounted } = await runInParallel(ids, settings, numberFrom('LFS_WRECK_JOBS', 1));

const failures = failureLines(cases);
for (const tool of replayed ? [] : TOOLS) {
  const share = shareInPlace(cases, tool);
  if (share < GOAL)
    failures.push(`${tool}: ${percent(share)} of the files not hit are in place, short of ${GOAL * 100}%`);
}
for (const line of failures) console.log(line);
console.log(figuresOf(cases));
console.log(`Linux judged ${mounted} of the repaired volumes. Failures: ${failures.length}.`);
process.exitCode = failures.length > 0 ? 1 : 0;
