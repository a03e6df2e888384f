// Write cost against fullness, as SVG: a row of panels for each workload, all to one scale.
const PANEL = { width: 250, height: 270 };
const MARGIN = { left: 58, top: 84, gap: 34, bottom: 56 };
const COST_TICKS = [2, 3, 5, 10, 20, 30, 50];
const [LOWEST, HIGHEST] = [2, 60];

/** Okabe and Ito's colours, which the colour-blind can tell apart. */
const COLOURS = ['#0072b2', '#e69f00', '#cc79a7', '#009e73', '#333333'];

const text = (x, y, words, extra = '') => `<text x="${x}" y="${y}" ${extra}>${words}</text>`;
const xOf = (percent) => Math.round(10 + ((percent - 50) / 40) * (PANEL.width - 20));
const yOf = (cost) => +(PANEL.height * (1 - Math.log(cost / LOWEST) / Math.log(HIGHEST / LOWEST))).toFixed(1);

function curve(points, colour, isMeasured) {
  const places = points
    .filter(([, cost]) => cost < Infinity)
    .map(([percent, cost]) => [xOf(percent), yOf(cost)]);
  const dashes = isMeasured ? '' : ' stroke-dasharray="6 3"';
  return [
    `<polyline points="${places.join(' ')}" fill="none" stroke="${colour}" stroke-width="2"${dashes}/>`,
    ...(isMeasured ? places.map(([x, y]) => `<circle cx="${x}" cy="${y}" r="3" fill="${colour}"/>`) : []),
  ];
}

function panel({ title, isMeasured, costOf }, trials, cleaners) {
  const percents = [...new Set(trials.map(({ percent }) => percent))];
  const pointsOf = (cleaner) =>
    trials.filter((trial) => trial.cleaner === cleaner).map((trial) => [trial.percent, costOf(trial)]);
  return [
    text(0, -10, title, 'font-weight="bold"'),
    ...COST_TICKS.flatMap((cost) => [
      `<path d="M0 ${yOf(cost)}h${PANEL.width}" stroke="#ddd"/>`,
      text(-6, yOf(cost) + 4, cost, 'text-anchor="end"'),
    ]),
    ...percents.map((percent) =>
      text(xOf(percent), PANEL.height + 18, `${percent}%`, 'text-anchor="middle"'),
    ),
    text(PANEL.width / 2, PANEL.height + 38, 'How full the volume is', 'text-anchor="middle"'),
    // The default policy comes first, and is drawn on top.
    ...cleaners
      .map((cleaner, index) => curve(pointsOf(cleaner), COLOURS[index], isMeasured))
      .reverse()
      .flat(),
  ];
}

const PANELS = [
  { title: 'Measured', isMeasured: true, costOf: ({ writeCost }) => writeCost },
  { title: 'lfs simulate', costOf: ({ predicted }) => predicted[0] },
  { title: 'Simulated with measured overheads', costOf: ({ predicted }) => predicted.at(-1) },
];

export function plot(trials) {
  const distinct = (name) => [...new Set(trials.map((trial) => trial[name]))];
  const [workloads, cleaners] = [distinct('workload'), distinct('cleaner')];
  const [columnWidth, rowHeight] = [PANEL.width + MARGIN.gap, PANEL.height + MARGIN.bottom + 26];
  const [width, height] = [
    MARGIN.left + PANELS.length * columnWidth,
    MARGIN.top + workloads.length * rowHeight - 26,
  ];
  const legend = cleaners.flatMap((cleaner, index) => [
    `<path d="M${MARGIN.left + index * 150} 44h22" stroke="${COLOURS[index]}" stroke-width="3"/>`,
    text(MARGIN.left + index * 150 + 28, 48, cleaner),
  ]);
  const rows = workloads.flatMap((workload, row) => {
    const top = MARGIN.top + row * rowHeight;
    const turned = `text-anchor="middle" transform="translate(20 ${top + PANEL.height / 2}) rotate(-90)"`;
    const own = trials.filter((trial) => trial.workload === workload);
    return [
      text(0, 0, `Write cost, ${workload} (log scale)`, turned),
      ...PANELS.flatMap((kind, column) => [
        `<g transform="translate(${MARGIN.left + column * columnWidth} ${top})">`,
        ...panel(kind, own, cleaners),
        '</g>',
      ]),
    ];
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12" fill="#222">`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    text(
      MARGIN.left,
      22,
      'Write cost in the steady state. Lower is better; a curve ends where the volume jams.',
      'font-size="15" font-weight="bold"',
    ),
    ...legend,
    ...rows,
    '</svg>\n',
  ].join('\n');
}
