// Rosenblum's simulator: files of one size are overwritten at random, and a cleaner runs when no segment is clean.
import { LfsError } from '../base/errors.js';
import { Pacer, type TaskOptions } from '../base/pacer.js';
import { KIB, MIB } from '../base/units.js';
import { POLICIES } from '../clean/policies.js';
import { Disk, type DiskOptions } from './disk.js';
import { filePicker, type Workload, WORKLOADS } from './workloads.js';

export const SIMULATED_POLICIES = [...Object.keys(POLICIES), 'hole-plugging', 'adaptive'];

export interface SimulationOptions extends TaskOptions, DiskOptions {
  workload: Workload;
  /** How many times over the files are written. The second half is measured. */
  rounds: number;
}

export const SIMULATION_DEFAULTS = {
  utilization: 0.75,
  workload: 'uniform',
  seed: 1,
  files: 524_288,
  fileSize: 4 * KIB,
  rounds: 24,
  segmentSize: 2 * MIB,
  accessTime: 0.015,
  bandwidth: 5 * MIB,
} as const;

export interface Simulation {
  policy: string;
  /** How many hotness groups the files were written in, or 0 for one plain log. */
  groups: number;
  /** All disk time, over the time to write only the new data. */
  writeCost: number;
  /** The mean live fraction of the segments that were cleaned. */
  victimUtilization: number;
}

/** SFS has hot, warm, cold and read-only. Its policy is simulated with them unless told otherwise. */
export const SFS_GROUPS = 4;
const MAX_GROUPS = 16;
const BLOCK_SIZE = 4 * KIB;
const WRITES_PER_PAUSE = 65_536;

/** Matthews found the best segment to take about four times as long to transfer as to reach. */
export function suggestSegmentSize(accessTime: number, bandwidth: number): number {
  return 2 ** Math.max(16, Math.round(Math.log2(4 * accessTime * bandwidth)));
}

function checkOptions(options: SimulationOptions): void {
  const { policy, workload, utilization, groups, files, fileSize, segmentSize } = options;
  const invalid = (message: string, hint: string): LfsError =>
    new LfsError('invalid-argument', message, hint);
  if (!SIMULATED_POLICIES.includes(policy))
    throw invalid(`"${policy}" is not a policy`, `Choose from ${SIMULATED_POLICIES.join(', ')}.`);
  if (!Object.hasOwn(WORKLOADS, workload))
    throw invalid(`"${workload}" is not a workload`, `Choose from ${Object.keys(WORKLOADS).join(', ')}.`);
  if (!(utilization >= 0.05 && utilization <= 0.99))
    throw invalid(`a utilization of ${utilization} cannot be simulated`, 'Give 0.05 to 0.99.');
  if (!(Number.isInteger(groups) && groups >= 0 && groups <= MAX_GROUPS))
    throw invalid(`${groups} groups cannot be simulated`, `Give 1 to ${MAX_GROUPS}, or 0 for none.`);
  if (!(segmentSize % BLOCK_SIZE === 0 && segmentSize >= 16 * BLOCK_SIZE))
    throw invalid('the segment size is not a multiple of 4K, from 64K up', 'Try 2M.');
  if (!(fileSize % BLOCK_SIZE === 0 && segmentSize % fileSize === 0))
    throw invalid('the file size is not a multiple of 4K that divides the segment size', 'Try 4K or 16K.');
  if (!(files >= (16 * segmentSize) / fileSize && files <= 2 ** 24))
    throw invalid(
      'the files must fill at least 16 segments, and be at most 16,777,216',
      'Change their number or the segment size.',
    );
  if (!(options.rounds >= 2 && options.accessTime >= 0 && options.bandwidth > 0))
    throw invalid(
      'the rounds, access time or bandwidth is too low',
      'Run at least 2 rounds, on a disk that moves data.',
    );
}

export async function simulate(given: Partial<SimulationOptions> & { policy: string }): Promise<Simulation> {
  const groups = given.groups ?? (given.policy === 'cost-hotness' ? SFS_GROUPS : 0);
  const options = { ...SIMULATION_DEFAULTS, ...given, groups };
  checkOptions(options);
  const { files, fileSize, rounds, segmentSize } = options;
  const pacer = new Pacer(options);
  const disk = new Disk(options);
  const nextFile = filePicker(options.workload, files, options.seed);
  const half = Math.ceil(rounds / 2) * files;
  pacer.totalBytes = 2 * half * fileSize;
  for (let step = 0; step < 2 * half; step++) {
    if (step === half) disk.cost = disk.victims = disk.victimBlocks = 0;
    disk.write(nextFile());
    if (step === 0 || step % WRITES_PER_PAUSE !== 0) continue;
    pacer.bytes = step * fileSize;
    if (pacer.due) await pacer.pause();
  }
  const perSegment = segmentSize / fileSize;
  return {
    policy: options.policy,
    groups,
    writeCost: disk.cost / (half / perSegment),
    victimUtilization: disk.victimBlocks / perSegment / Math.max(1, disk.victims),
  };
}
