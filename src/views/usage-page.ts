// `lfs df` as one page that needs no other file, and runs no script.
import { formatSize, plural } from '../../lib/base/units.js';
import type { SpaceUsage } from '../../lib/space/usage.js';
import { PAGE_MARK } from '../output/page-file.js';
import { escapeName } from '../output/text.js';
import { type Cell, histogramLabel, mapCells, PARTS, percent, snapshotShares } from './usage-view.js';

const MAX_CELLS = 2048;

const STYLE = `
:root { color-scheme: light dark; --current: #2a78d6; --snapshotsTotal: #e69f00; --checkpoints: #f3d37a;
  --dead: #d1495b; --metadata: #8a63d2; --reserved: #8d939b; --free: #8882; }
body { font: 15px/1.5 system-ui, sans-serif; max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.4rem; } h2 { font-size: 1.1rem; margin-top: 2rem; }
.bar { display: flex; height: 2rem; border-radius: 4px; overflow: hidden; margin-bottom: 1rem; }
table { border-collapse: collapse; width: 100%; } td { padding: .15rem .6rem .15rem 0; }
.number { text-align: right; white-space: nowrap; font-variant-numeric: tabular-nums; }
.note, .inner { opacity: .75; } .inner td:first-child { padding-left: 2.2rem; }
.key { display: inline-block; width: .8rem; height: .8rem; border-radius: 2px; margin-right: .4rem; }
.map { display: flex; flex-wrap: wrap; gap: 2px; } .map i { width: 12px; height: 28px; border-radius: 2px; }
.histogram td:last-child { width: 80%; } .histogram div { height: 1rem; border-radius: 2px; background: var(--current); }`;

function escapeHtml(text: string): string {
  return text.replace(/[&<>"']/g, (char) => `&#${char.charCodeAt(0)};`);
}

const key = (name: string): string => `<span class="key" style="background:var(--${name})"></span>`;

function cell({ first, last, current, held, used }: Cell): string {
  const [low, middle, high] = [current, current + held, used].map((fraction) => percent(fraction, 1));
  const title = `${first === last ? `segment ${first}` : `segments ${first} to ${last}`}: ${used === 0 ? 'clean' : `${middle} live`}`;
  const stops = `var(--current) ${low},var(--snapshotsTotal) 0 ${middle},var(--dead) 0 ${high},var(--free) 0`;
  return `<i title="${title}" style="background:linear-gradient(0deg,${stops})"></i>`;
}

export function usagePage(usage: SpaceUsage, name: string): string {
  const { size, histogram } = usage;
  const numbers = (bytes: number): string =>
    `<td class="number">${formatSize(bytes)}<td class="number">${percent(bytes, size)}`;
  const rows = PARTS.flatMap((part) => [
    `<tr><td>${key(part.key)}${part.label}${numbers(usage[part.key])}<td class="note">${part.note}`,
    ...(part.key === 'snapshotsTotal' ? snapshotShares(usage) : []).map(
      ([label, bytes]) => `<tr class="inner"><td>${escapeHtml(label)}${numbers(bytes)}<td>`,
    ),
  ]);
  const cells = mapCells(usage, MAX_CELLS);
  const bars = histogram.map(
    (count, tenth) =>
      `<tr><td class="number">${histogramLabel(tenth)}<td class="number">${count}<td><div style="width:${percent(count, Math.max(1, ...histogram))}"></div>`,
  );
  const title = `Space in ${escapeHtml(escapeName(name))}`;
  return `<!doctype html>
<html lang="en">
<meta charset="utf-8">
${PAGE_MARK}
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<style>${STYLE}</style>
<h1>${title}: ${formatSize(usage.free)} of ${formatSize(size)} is free</h1>
<div class="bar">${PARTS.map((part) => `<div title="${part.label}" style="flex:${usage[part.key] / size};background:var(--${part.key})"></div>`).join('')}</div>
<table>${rows.join('\n')}</table>
<h2>Segments</h2>
<p class="note">Each bar is ${plural(cells[0]!.last + 1, 'segment')}: ${key('current')}current ${key('snapshotsTotal')}held by snapshots or checkpoints ${key('dead')}dead or unwritten ${key('free')}clean</p>
<div class="map">${cells.map(cell).join('')}</div>
<h2>Used segments, by how much of each is live</h2>
<table class="histogram">${bars.join('\n')}</table>
</html>
`;
}
