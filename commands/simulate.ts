import * as Flags from '@oclif/core/flags';
import { formatSize, plural } from '../lib/base/units.js';
import {
  SFS_GROUPS,
  simulate,
  SIMULATED_POLICIES,
  type Simulation,
  SIMULATION_DEFAULTS,
  suggestSegmentSize,
} from '../lib/simulate/simulate.js';
import { type Workload, WORKLOADS } from '../lib/simulate/workloads.js';
import { sizeFlag } from '../src/cli/arguments.js';
import { ImagelessCommand } from '../src/cli/command.js';
import { print } from '../src/output/output.js';
import { usageError } from '../src/output/report.js';
import { printTable } from '../src/output/table.js';

const scaled = (units: Record<string, number>, example: string): ReturnType<typeof Flags.custom<number>> =>
  Flags.custom<number>({
    parse: async (text) => {
      const [, digits, unit = ''] = /^(\d*\.?\d+)\s*(\D*)$/.exec(text) ?? [];
      if (digits && Object.hasOwn(units, unit)) return Number(digits) * units[unit]!;
      throw usageError(`"${text}" is not understood`, `Write it like ${example}.`);
    },
  });

export default class Simulate extends ImagelessCommand {
  static override summary = "Compare cleaning policies in Rosenblum's model.";
  static override description = `Files of one size are overwritten at random, and the cleaner runs whenever no segment is clean. The write cost is all disk time over the time to write only the new data, so 1 is ideal.

The first four policies are the functions that lfs clean uses. hole-plugging writes live blocks into the dead slots of other segments, and adaptive chooses between that and cleaning at every pass; the format on disk can do neither.

cost-hotness is simulated as in SFS, the file system that it comes from: writes are counted, and files of like hotness share segments. That pays when a few files take most of the writes, as with zipf. A NILFS2 volume has neither counts nor groups, so to see what lfs clean would do, give --groups 0.`;
  static override examples = [
    'lfs simulate --workload hot-cold',
    'lfs simulate --policy greedy --utilization 0.75 --workload uniform --json',
    'lfs simulate --workload zipf --policy cost-benefit,cost-hotness --groups 4',
    'lfs simulate --access-time 8ms --bandwidth 200M --policy cost-benefit',
  ];
  static override flags = {
    policy: Flags.string({
      helpValue: 'NAME',
      multiple: true,
      delimiter: ',',
      summary: `Any of ${SIMULATED_POLICIES.join(', ')}. All by default.`,
    }),
    groups: Flags.integer({
      helpValue: 'N',
      summary: `Write in N groups by hotness, as SFS does (by default ${SFS_GROUPS} for cost-hotness, and 0 for the rest).`,
    }),
    utilization: scaled(
      { '': 1, '%': 0.01 },
      '0.75 or 75%',
    )({ aliases: ['utilisation'], helpValue: 'SHARE', summary: 'How full the disk is (0.75 by default).' }),
    workload: Flags.option({
      options: Object.keys(WORKLOADS) as Workload[],
      helpValue: 'NAME',
      summary: 'uniform (the default), hot-cold (90% of writes to 10% of files) or zipf.',
    })(),
    seed: Flags.integer({ helpValue: 'N', summary: 'The same seed gives the same result.' }),
    files: Flags.integer({
      helpValue: 'N',
      summary: `How many files there are (${SIMULATION_DEFAULTS.files} by default).`,
    }),
    'file-size': sizeFlag({ summary: 'Size of each file (4K by default).' }),
    rounds: Flags.integer({
      helpValue: 'N',
      summary: `How many times over they are written (${SIMULATION_DEFAULTS.rounds} by default). The second half is measured.`,
    }),
    'segment-size': sizeFlag({ summary: 'Size of a segment (2M by default).' }),
    'access-time': scaled(
      { '': 1e-3, s: 1, ms: 1e-3, us: 1e-6 },
      '8ms',
    )({ helpValue: 'TIME', summary: 'Seek and rotation of the disk (15ms by default).' }),
    bandwidth: sizeFlag({ summary: 'Bytes a second that the disk moves (5M by default).' }),
  };

  protected async execute(): Promise<void> {
    const { flags } = await this.parse(Simulate);
    const { utilization, workload, seed, files, rounds, bandwidth } = flags;
    const given = {
      utilization,
      workload,
      seed,
      files,
      rounds,
      bandwidth,
      fileSize: flags['file-size'],
      segmentSize: flags['segment-size'],
      accessTime: flags['access-time'],
    };
    const settings = {
      ...SIMULATION_DEFAULTS,
      ...Object.fromEntries(Object.entries(given).filter(([, value]) => value !== undefined)),
    };
    const results = await this.task('Simulating:', async (task) => {
      const done: Simulation[] = [];
      for (const policy of flags.policy ?? SIMULATED_POLICIES)
        done.push(await simulate({ ...task, ...settings, policy, groups: flags.groups }));
      return done;
    });
    const suggestedSegmentSize = suggestSegmentSize(settings.accessTime, settings.bandwidth);
    this.present({ ...results[0], ...settings, suggestedSegmentSize, results }, () => {
      print(
        `${settings.workload} writes, ${Math.round(settings.utilization * 100)}% full, segments of ${formatSize(settings.segmentSize)}`,
      );
      printTable(
        results.map(({ policy, groups, writeCost, victimUtilization }) => [
          groups > 0 ? `${policy} in ${plural(groups, 'group')}` : policy,
          writeCost.toFixed(2),
          `${(victimUtilization * 100).toFixed(0)}%`,
        ]),
        ['POLICY', 'WRITE COST', 'LIVE WHEN CLEANED'],
        [1, 2],
      );
      const disk = `${+(settings.accessTime * 1000).toFixed(3)} ms and ${formatSize(settings.bandwidth)}/s`;
      print(
        `For a disk of ${disk}, segments of ${formatSize(suggestedSegmentSize)} suit: mkfs -B ${suggestedSegmentSize / 4096}.`,
      );
    });
  }
}
