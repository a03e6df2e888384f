// The script of the page that `lfs dump --html` writes. Whatever comes from the volume is only ever put in as text.
const byId = (id) => document.getElementById(id);
const volume = JSON.parse(byId('data').textContent);
const { used, checkpoints, problems } = volume;
const MAX_BARS = 4096;
const FLAGS = { 4: 'ends a checkpoint', 8: 'written by fdatasync', 16: 'written by the cleaner' };
const rankOf = new Map(used.map(([segment], rank) => [segment, rank]));
const damaged = new Set(problems.flatMap(({ segments }) => segments));
const perBar = Math.ceil(volume.segments / MAX_BARS);
let chosen = volume.head ?? used[0]?.[0] ?? 0;

const color = (name) => getComputedStyle(document.body).getPropertyValue(`--${name}`);
const count = (number, noun) => `${number.toLocaleString('en')} ${noun}${number === 1 ? '' : 's'}`;
const date = (seconds) => new Date(Math.min(seconds, 8e12) * 1000).toLocaleString('sv');

function size(bytes) {
  const unit = Math.min(5, Math.floor(Math.log2(Math.max(1, bytes)) / 10));
  return `${Number((bytes / 1024 ** unit).toFixed(1))} ${['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB'][unit]}`;
}

function element(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

function key(name, text) {
  const made = element('span', 'key', text);
  made.style.setProperty('--color', color(name));
  return [made, ' '];
}

function bar(parts) {
  const pieces = parts
    .filter(([, share]) => share > 0)
    .map(([name, share]) => {
      const piece = element('i', '');
      Object.assign(piece.style, { flex: share, background: color(name) });
      return piece;
    });
  return element('div', 'bar', ...pieces);
}

/** `onClick` is given a place in the canvas's own pixels. */
function prepare(id, height, onClick) {
  const canvas = byId(id);
  canvas.style.height = `${height}px`;
  Object.assign(canvas, { width: canvas.clientWidth * devicePixelRatio, height: height * devicePixelRatio });
  canvas.onclick = ({ offsetX, offsetY }) => onClick(offsetX, offsetY);
  const context = canvas.getContext('2d');
  context.scale(devicePixelRatio, devicePixelRatio);
  return (style, ...box) => Object.assign(context, { fillStyle: style }).fillRect(...box);
}

function drawMap() {
  const bars = Math.ceil(volume.segments / perBar);
  const width = Math.max(5, Math.min(26, Math.floor(Math.sqrt((byId('map').clientWidth * 170) / bars))));
  const [height, columns] = [2 * width, Math.floor(byId('map').clientWidth / width)];
  const paint = prepare('map', Math.ceil(bars / columns) * height, (x, y) => {
    const first = (Math.floor(y / height) * columns + Math.min(columns - 1, Math.floor(x / width))) * perBar;
    const within = Array.from({ length: perBar }, (_, index) => first + index);
    choose(within.find((each) => damaged.has(each)) ?? within.find((each) => volume.details[each]) ?? first);
  });
  const sums = Array.from({ length: bars }, () => [0, 0, 0]);
  for (const [segment, current, held, written] of used)
    [current, current + held, Math.max(written, current + held)].forEach(
      (share, part) => (sums[Math.floor(segment / perBar)][part] += Math.min(100, share)),
    );
  const [clean, bad, ...layers] = ['clean', 'bad', 'current', 'held', 'dead'].map(color);
  const corner = (index) => [(index % columns) * width, Math.floor(index / columns) * height];
  sums.forEach((shares, index) => {
    const [x, y] = corner(index);
    paint(clean, x, y, width - 1, height - 2);
    for (const part of [2, 1, 0]) {
      const filled = Math.ceil(((height - 2) * shares[part]) / 100 / perBar);
      paint(layers[part], x, y + height - 2 - filled, width - 1, filled);
    }
  });
  for (const segment of damaged) paint(bad, ...corner(Math.floor(segment / perBar)), width - 1, height / 3);
  const [x, y] = corner(Math.floor(chosen / perBar));
  for (const box of [
    [x, y, 2, height - 2],
    [x + width - 3, y, 2, height - 2],
    [x, y, width - 1, 2],
    [x, y + height - 4, width - 1, 2],
  ])
    paint(getComputedStyle(document.body).color, ...box);
}

function drawOrder() {
  const [width, height] = [byId('order').clientWidth - 6, 130];
  const paint = prepare('order', height + 6, (x) =>
    choose(used[Math.min(used.length - 1, Math.floor((x / width) * used.length))]?.[0] ?? 0),
  );
  const step = Math.max(2, width / used.length);
  const dot = (rank, style, side) =>
    paint(
      style,
      (rank / used.length) * width,
      (used[rank][0] / volume.segments) * height,
      Math.max(step, side),
      side,
    );
  paint(color('clean'), 0, 0, width + 6, height + 6);
  const current = color('current');
  used.forEach((_, rank) => dot(rank, current, 3));
  for (const segment of damaged) if (rankOf.has(segment)) dot(rankOf.get(segment), color('bad'), 6);
  if (rankOf.has(chosen)) dot(rankOf.get(chosen), getComputedStyle(document.body).color, 6);
}

function showCheckpoint([cno, created, inodes, snapshot]) {
  const kind = snapshot === null ? '' : `, the snapshot ${snapshot}`.trimEnd();
  const shown =
    checkpoints.length < volume.checkpointCount
      ? ` Of ${volume.checkpointCount}, ${checkpoints.length} are drawn.`
      : '';
  byId('checkpoint').textContent =
    `Checkpoint ${cno}${kind}: ${date(created)}, ${count(inodes, 'inode')}.${shown}`;
}

function drawTimeline() {
  const [width, height] = [byId('timeline').clientWidth - 4, 80];
  const times = checkpoints.map(([, created]) => created);
  const [first, span, most] = [
    Math.min(...times),
    Math.max(...times) - Math.min(...times),
    Math.max(1, ...checkpoints.map(([, , inodes]) => inodes)),
  ];
  // Several in one second share that second's room.
  const placeOf = (index) => ((times[index] - first + index / times.length) / (span + 1)) * width;
  const paint = prepare('timeline', height, (x) => {
    const distances = checkpoints.map((_, index) => Math.abs(placeOf(index) - x));
    const checkpoint = checkpoints[distances.indexOf(Math.min(...distances))];
    if (!checkpoint) return;
    showCheckpoint(checkpoint);
    const [home] =
      Object.entries(volume.details).find(([, { logs }]) =>
        logs.some(({ cno, flags }) => cno === checkpoint[0] && flags & 4),
      ) ?? [];
    if (home !== undefined) choose(Number(home));
  });
  paint(color('clean'), 0, 0, width + 4, height);
  for (const [isSnapshot, style] of [
    [false, color('current')],
    [true, color('held')],
  ])
    checkpoints.forEach(([, , inodes, snapshot], index) => {
      const tall = 6 + ((height - 10) * inodes) / most;
      if ((snapshot !== null) === isSnapshot)
        paint(style, placeOf(index), height - tall, isSnapshot ? 4 : 2, tall);
    });
}

function describeLog({ start, blocks, flags, cno, created, summary, seal, metadata, owners, inodes }) {
  const root = flags & 4 ? 1 : 0;
  const remarks = Object.entries(FLAGS).flatMap(([bit, text]) => (flags & bit ? `, ${text}` : []));
  const row = (left, right) => element('tr', '', element('td', '', left), element('td', '', right));
  const rows = owners.map(([ino, held]) =>
    row(count(held, 'block'), volume.names[ino] ?? `inode ${ino}, since deleted`),
  );
  if (inodes > owners.length) rows.push(row('', `and ${count(inodes - owners.length, 'more file')}`));
  return element(
    'div',
    'log',
    element('b', '', `Log at block ${start}`),
    element(
      'p',
      'note',
      `${count(blocks, 'block')} of checkpoint ${cno}, ${date(created)}${remarks.join('')}`,
    ),
    bar([
      ['summary', summary],
      ['current', blocks - summary - metadata - seal - root],
      ['metadata', metadata],
      ['seal', seal],
      ['root', root],
    ]),
    element('table', '', ...rows),
  );
}

function describeProblem({ code, message, fix, paths, segments }, isLinked) {
  const links = (isLinked ? segments.slice(0, 8) : []).map((segment) =>
    Object.assign(element('button', '', `Segment ${segment}`), { onclick: () => choose(segment) }),
  );
  return element(
    'div',
    'problem',
    element('b', '', code),
    ` ${message}`,
    ...paths.map((path) => element('p', '', path)),
    element('p', 'note', fix),
    ...links,
  );
}

function describeSegment(segment) {
  const found = problems
    .filter(({ segments }) => segments.includes(segment))
    .map((problem) => describeProblem(problem, false));
  if (!rankOf.has(segment)) return [element('p', '', 'It is clean, and the log may use it.'), ...found];
  const [, current, held, written, modified] = used[rankOf.get(segment)];
  if (written === 0) return [element('p', '', 'The log goes on here next.'), ...found];
  const { logs = [], more = 0 } = volume.details[segment] ?? {};
  const rest =
    more > 0 || !volume.details[segment]
      ? `To keep this page small, not all logs are in it. lfs dump IMAGE seg=${segment} lists them.`
      : '';
  const legend = [
    ['summary', 'summary'],
    ['current', 'files'],
    ['metadata', 'ifile, DAT and others'],
    ['seal', 'seal'],
    ['root', 'super root'],
  ];
  return [
    element(
      'p',
      '',
      `Number ${rankOf.get(segment) + 1} of ${used.length} in the log${segment === volume.head ? ', and its head' : ''}. Last written ${date(modified)}. ${Math.min(100, current + held)}% of it is live.`,
    ),
    ...found,
    element(
      'p',
      'note',
      "Each log is one write. Its summary names every block's owner, for the cleaner and for recovery.",
    ),
    element('p', 'note', ...legend.flatMap((pair) => key(...pair))),
    ...logs.map(describeLog),
    element('p', 'note', rest),
  ];
}

function choose(segment) {
  chosen = Math.max(0, Math.min(volume.segments - 1, Math.floor(segment) || 0));
  byId('number').value = chosen;
  byId('segment').replaceChildren(...describeSegment(chosen));
  drawMap();
  drawOrder();
}

const segmentBytes = volume.blockSize * volume.blocksPerSegment;
byId('title').textContent = document.title = volume.label ? `${volume.name} (${volume.label})` : volume.name;
byId('facts').textContent =
  `${size(volume.segments * segmentBytes)} in ${count(volume.segments, 'segment')} of ${size(segmentBytes)}, with ${used.length.toLocaleString('en')} in use. ${count(volume.checkpointCount, 'checkpoint')}.`;
byId('scale').textContent = count(perBar, 'segment');
byId('legend').append(
  ...[
    ['current', 'live now'],
    ['held', 'live in older checkpoints'],
    ['dead', 'dead'],
    ['clean', 'clean'],
    ['bad', 'has a finding'],
  ].flatMap((pair) => key(...pair)),
);
const verdict =
  volume.problemCount > 0
    ? `fsck found ${count(volume.problemCount, 'problem')}`
    : volume.faults.length > 0
      ? 'Part of it cannot be read'
      : 'fsck found no problem';
byId('findings').append(
  element('h2', '', verdict),
  element(
    'p',
    'note',
    volume.scrubbed
      ? 'The contents of files were verified too.'
      : 'The contents of files were not verified. --scrub does that.',
  ),
  ...volume.faults.map((fault) => element('p', 'problem', fault)),
  ...problems.map((problem) => describeProblem(problem, true)),
);
byId('number').onchange = ({ target }) => choose(Number(target.value));
for (const [id, step] of [
  ['earlier', -1],
  ['later', 1],
])
  byId(id).onclick = () => choose(used[(rankOf.get(chosen) ?? -step) + step]?.[0] ?? chosen);
onresize = () => (choose(chosen), drawTimeline());
onresize();
if (checkpoints.length > 0) showCheckpoint(checkpoints.at(-1));
