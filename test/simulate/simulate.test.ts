import { expect, test } from 'vitest';
import { simulate, suggestSegmentSize } from '../../lib/simulate/simulate';
import { fails, json } from '../support/cli';
import { IN_FULL } from '../support/needs';

const cost = async (options) =>
  (await simulate({ files: 65_536, segmentSize: 256 << 10, ...options })).writeCost;

test.runIf(IN_FULL)("uniform writes, greedy cleaning and 75% full give Rosenblum's write cost of 4.4", () => {
  const result = json('simulate', '--policy', 'greedy', '--utilization', '0.75', '--workload', 'uniform');
  expect(result.writeCost).toBeGreaterThan(4.2);
  expect(result.writeCost).toBeLessThan(4.6);
  expect(result.victimUtilization).toBeCloseTo(0.55, 1);
});

test('under hot and cold writes, cost-benefit beats greedy', () => {
  const [costBenefit, greedy] = json(
    'simulate',
    '--policy',
    'cost-benefit,greedy',
    '--workload',
    'hot-cold',
    '--files',
    131_072,
  ).results;
  expect(costBenefit.writeCost).toBeLessThan(greedy.writeCost * 0.9);
});

test.runIf(IN_FULL)(
  'plugging holes wins only on a nearly full disk, and the adaptive choice follows the winner',
  async () => {
    for (const [utilization, winner, loser] of [
      [0.6, 'greedy', 'hole-plugging'],
      [0.97, 'hole-plugging', 'greedy'],
    ]) {
      const [best, worst, adaptive] = await Promise.all(
        [winner, loser, 'adaptive'].map((policy) => cost({ policy, utilization, rounds: 6 })),
      );
      expect(best).toBeLessThan(worst);
      expect(adaptive).toBeLessThan(best * 1.15);
    }
  },
);

test('a seed fixes the result', async () => {
  const [first, again, other] = await Promise.all(
    [1, 1, 2].map((seed) => cost({ policy: 'cost-hotness', workload: 'zipf', rounds: 2, seed })),
  );
  expect(again).toBe(first);
  expect(other).not.toBe(first);
});

test("the suggested segment is Matthews's four times access time times bandwidth", () => {
  expect([suggestSegmentSize(0.0175, 1.3e6), suggestSegmentSize(0.01, 200e6)]).toEqual([64 << 10, 8 << 20]);
  fails(2, /cannot be simulated/, 'simulate', '--utilization', '1.5');
});

test('only the number of files in a segment matters, where a pass is as many segments', async () => {
  const trigger = { filesPerCommit: 64, cleanSegments: 3 };
  const [small, large] = await Promise.all(
    [4, 16].map((kib) =>
      cost({ policy: 'greedy', files: 4096, fileSize: kib << 10, segmentSize: kib << 16, trigger }),
    ),
  );
  expect(large).toBe(small);
  expect(json('simulate', '--policy', 'greedy', '--files', 2048, '--file-size', '16K').fileSize).toBe(16_384);
  fails(2, /divides the segment size/, 'simulate', '--file-size', '12K');
});

test('each overhead of a real volume raises the cost, and too much of it jams the disk', async () => {
  const trigger = { filesPerCommit: 64, cleanSegments: 4 };
  const costWith = (overhead) => cost({ policy: 'cost-benefit', files: 4096, trigger, overhead });
  const plain = await costWith({});
  for (const overhead of [{ perSegment: 4 }, { perCommit: 16 }, { perPass: 16 }])
    expect(await costWith(overhead)).toBeGreaterThan(plain * 1.1);
  await expect(costWith({ perPass: 2000 })).rejects.toThrow(/too full/);
});
