import Table from 'cli-table3';
import { KINDS } from './damage.js';

export const TOOLS = ['fsck', 'salvage'];

const ROWS = {
  notHit: 'Files whose data was not hit',
  inPlace: '  of those, in place',
  asBefore: '  or as the checkpoint before a lost one had them',
  rightNamed: 'Right files named',
  wrongNamed: 'Wrong files named',
  wentBack: 'Wrong files excused by lost checkpoints',
  wrongUnnamed: 'Wrong files not named',
  gaveUp: 'Cases given up',
};

export const total = (cases, tool, count) =>
  cases.reduce((sum, each) => sum + (each[tool].counts[count] ?? 0), 0);

/** Where lost checkpoints were reported, a file counts as in place if it is as before them, unless `isStrict`. */
export function shareInPlace(cases, tool, isStrict = false) {
  const notHit = total(cases, tool, 'notHit');
  return notHit === 0
    ? 1
    : (total(cases, tool, 'inPlace') + (isStrict ? 0 : total(cases, tool, 'asBefore'))) / notHit;
}

/** How many files are named although they are right, for each file whose data was not hit. */
export const shareNamed = (cases, tool) =>
  total(cases, tool, 'rightNamed') / Math.max(1, total(cases, tool, 'notHit'));

/** Rounded down, so that a miss never prints as the goal. */
export const percent = (share) => `${(Math.floor(share * 10_000) / 100).toFixed(2)}%`;

export function tableOf(head, rows) {
  const table = new Table({ head, style: { head: [], border: [], compact: true } });
  table.push(...rows);
  return table.toString();
}

export function figuresOf(cases) {
  const shares = (some) => TOOLS.map((tool) => percent(shareInPlace(some, tool)));
  const counts = Object.entries(ROWS).map(([count, label]) => [
    label,
    ...TOOLS.map((tool) => total(cases, tool, count)),
  ]);
  const byKind = KINDS.map((kind) => {
    const mixed = cases.filter(({ kinds }) => kinds.includes(kind));
    const alone = mixed.filter(({ kinds }) => kinds.length === 1);
    return [
      kind,
      ...[mixed, alone].flatMap((some) => (some.length > 0 ? [some.length, ...shares(some)] : [0, '', ''])),
    ];
  });
  const rules = new Set(
    cases.flatMap((each) => TOOLS.flatMap((tool) => each[tool].failures.map(({ rule }) => rule))),
  );
  const breaking = (rule, tool) =>
    cases.filter((each) => each[tool].failures.some((failure) => failure.rule === rule));
  const byRule = [...rules].sort().map((rule) => [rule, ...TOOLS.map((tool) => breaking(rule, tool).length)]);
  return [
    tableOf(
      [`${cases.length} cases`, ...TOOLS],
      [
        ...counts,
        ['Share in place', ...shares(cases)],
        ['  by the last checkpoint alone', ...TOOLS.map((tool) => percent(shareInPlace(cases, tool, true)))],
        ['Share of right files named', ...TOOLS.map((tool) => percent(shareNamed(cases, tool)))],
      ],
    ),
    tableOf(['In place, by damage', 'Cases', ...TOOLS, 'Alone', ...TOOLS], byKind),
    ...(byRule.length > 0 ? [tableOf(['Cases that break a rule', ...TOOLS], byRule)] : []),
  ].join('\n');
}

export const failureLines = (cases, tools = TOOLS) =>
  cases.flatMap((each) =>
    tools.flatMap((tool) =>
      each[tool].failures.map(({ rule, detail }) => `${each.id} [${each.what}] ${tool}: ${rule}: ${detail}`),
    ),
  );
