import { expect, test } from 'vitest';
import { applyRetention } from '../../lib';

const kept = (dates, policy) =>
  applyRetention(
    dates.map((text) => ({ text, created: new Date(text) })),
    policy,
    new Date('2030-01-01T00:00'),
  )
    .filter(({ keep }) => keep)
    .map(({ item }) => item.text);

const DATES = [
  '2024-12-29T10:00',
  '2024-12-30T10:00',
  '2025-01-05T10:00',
  '2025-01-06T10:00',
  '2025-06-01T08:00',
  '2025-06-01T09:10',
  '2025-06-01T09:50',
];

test.each([
  [{ last: 2 }, [5, 6]],
  [{ hourly: 2 }, [4, 6]],
  [{ daily: 3 }, [2, 3, 6]],
  [{ weekly: 4 }, [0, 2, 3, 6]],
  [{ monthly: 2 }, [3, 6]],
  [{ yearly: Infinity }, [1, 6]],
  [{ within: 3600 }, [5, 6]],
  [{ within: 2400 }, [6]],
  [{ last: 2, yearly: 2 }, [1, 5, 6]],
])('%j keeps %j', (policy, indexes) =>
  expect(kept(DATES, policy)).toEqual(indexes.map((index) => DATES[index])),
);

test('dates decide, not the order of making, and a tie goes to the later one', () => {
  expect(kept(['2025-02-01T00:00', '2025-01-01T00:00'], { last: 1 })).toEqual(['2025-02-01T00:00']);
  expect(kept(['2025-02-01T00:00', '2025-02-01T00:00:00'], { daily: 5 })).toEqual(['2025-02-01T00:00:00']);
});

test('a snapshot from the future does not move the window', () => {
  expect(kept([...DATES, '2099-01-01T00:00'], { within: 3600 })).toEqual([
    DATES[5],
    DATES[6],
    '2099-01-01T00:00',
  ]);
});

test('each verdict has its reasons', () => {
  const verdicts = applyRetention(
    DATES.slice(3).map((text) => ({ created: new Date(text) })),
    { last: 1, daily: 2 },
  );
  expect(verdicts.map(({ reasons }) => reasons.join())).toEqual([
    'daily 2',
    'no rule keeps it',
    'no rule keeps it',
    'last 1,daily 1',
  ]);
});

test.each([{}, { last: 0, within: 0 }])('the empty policy %j is refused', (policy) =>
  expect(() => kept(DATES, policy)).toThrow(/policy is empty/),
);
