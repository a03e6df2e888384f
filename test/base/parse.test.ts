import { expect, test } from 'vitest';
import { parseDuration, parseSize, parseTime } from '../../lib/base/parse';

test.each([
  ['512M', 512 * 2 ** 20],
  ['1.5G', 1.5 * 2 ** 30],
  ['2GiB', 2 ** 31],
  ['2gb', 2 ** 31],
  ['4096', 4096],
  ['16 T', 2 ** 44],
  ['100b', 100],
])('size %s', (text, bytes) => expect(parseSize(text)).toBe(bytes));

test.each(['', 'G', '-1M', '1,5G', '1X', '1e9', '9000P'])('"%s" is refused as a size', (text) =>
  expect(() => parseSize(text)).toThrow(`"${text}" is`),
);

test.each([
  ['90s', 90],
  ['1h', 3600],
  ['30d', 2_592_000],
  ['1d12h', 129_600],
  ['2 weeks', 1_209_600],
  ['0', 0],
])('duration %s', (text, seconds) => expect(parseDuration(text)).toBe(seconds));

test.each(['', '5', 'h', '3 fortnights', '-1h'])('"%s" is refused as a duration', (text) =>
  expect(() => parseDuration(text)).toThrow(/not a duration/),
);

test.each([
  ['2026-03-01', new Date(2026, 2, 1).getTime() / 1000],
  ['2026-03-01 14:30', new Date(2026, 2, 1, 14, 30).getTime() / 1000],
  ['2026-03-01T14:30:05.250Z', 1772375405],
  ['2026-03-01T14:30:05+02:00', 1772368205],
  ['2026-03-01 14:30 -0130', 1772380800],
  ['2h ago', 2800],
  ['2026-02-30', undefined],
  ['2026-03-01 25:00', undefined],
  ['long ago', undefined],
])('time %s', (text, seconds) => expect(parseTime(text, 10_000)).toBe(seconds));
