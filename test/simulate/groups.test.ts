import { expect, test } from 'vitest';
import { HotnessGroups } from '../../lib/simulate/hotness-groups';
import { seeded } from '../../lib/simulate/random';
import { simulate, SIMULATED_POLICIES } from '../../lib/simulate/simulate';
import { fails, json, succeeds } from '../support/cli';

/** A pass moves 10 MiB. On a much smaller disk that would be so much of it that no policy had a choice. */
const SMALL = { files: 65_536, segmentSize: 1 << 20, rounds: 4 };

/** The number of different groups that `values` fall into, once the centres have settled on them. */
function settle(groups: HotnessGroups, values: number[]): number {
  for (let call = 0; call < 10; call++) groups.quantize(values);
  return new Set(values.map((value) => groups.groupOf(value))).size;
}

test('quantization finds clusters of unequal size', () => {
  const groups = new HotnessGroups(2, seeded(1));
  settle(groups, [1, 2, 3, 4, 5, 6, 7, 100, 110]);
  expect(groups.groupOf(7)).toBe(groups.groupOf(1));
  expect(groups.groupOf(110)).toBe(groups.groupOf(100));
  expect(groups.groupOf(100)).not.toBe(groups.groupOf(7));
});

test('groups that lose all their segments come back into use', () => {
  const groups = new HotnessGroups(4, seeded(1));
  expect(settle(groups, [1000, 2000, 3000, 4000])).toBe(4);
  expect(settle(groups, [1, 2, 3, 4])).toBe(4);
});

test('on Zipf writes, cost-hotness beats cost-benefit with other seeds too, but only with its groups', async () => {
  for (const seed of [2, 3]) {
    const cost = async (policy: string, groups?: number): Promise<number> =>
      (await simulate({ ...SMALL, workload: 'zipf', utilization: 0.85, seed, policy, groups })).writeCost;
    const costBenefit = await cost('cost-benefit');
    expect(await cost('cost-hotness')).toBeLessThan(costBenefit * 0.93);
    expect(await cost('cost-hotness', 0)).toBeGreaterThan(costBenefit);
  }
});

test('groups neither help nor harm under uniform writes, where no file is hotter than another', async () => {
  const [grouped, plain] = await Promise.all(
    [4, 0].map((groups) => simulate({ ...SMALL, policy: 'greedy', utilization: 0.9, groups })),
  );
  expect(Math.abs(grouped.writeCost / plain.writeCost - 1)).toBeLessThan(0.02);
});

test('every policy finds room for the most groups on the smallest and fullest disk', async () => {
  for (const policy of SIMULATED_POLICIES) {
    const tiny = { files: 256, segmentSize: 64 << 10, utilization: 0.99, groups: 16 };
    expect((await simulate({ ...tiny, workload: 'zipf', policy })).writeCost).toBeGreaterThan(0.9);
  }
});

test('only cost-hotness has groups by default, and --groups applies to every policy', () => {
  const command = ['simulate', '--policy', 'greedy,cost-hotness', '--files', 8192, '--rounds', 2];
  const groupsWith = (...flags: string[]): number[] =>
    json(...command, ...flags).results.map(({ groups }) => groups);
  expect(groupsWith()).toEqual([0, 4]);
  expect(groupsWith('--groups', '0')).toEqual([0, 0]);
  expect(succeeds(...command, '--groups', 2).stdout).toMatch(
    /greedy in 2 groups[^]*cost-hotness in 2 groups/,
  );
  fails(2, /17 groups cannot be simulated/, ...command, '--groups', 17);
});
