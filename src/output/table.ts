import { stripVTControlCharacters } from 'node:util';
import Table from 'cli-table3';
import { print } from './output.js';
import { color } from './text.js';

const LINES = ['top', 'bottom', 'left', 'right', 'mid'].flatMap((line) => [
  line,
  `${line}-mid`,
  `${line}-left`,
  `${line}-right`,
]);
const BORDERLESS = { ...Object.fromEntries(LINES.map((line) => [line, ''])), middle: '  ' };
/** The layout takes time that grows with the square of the rows, so a long table goes out in pages. */
const PAGE_ROWS = 100;

export type Cell = string | number;

/** Aligned columns with no borders, so that they grep. Numbers go to the right, as do the columns in `right`. */
export function printTable(rows: Cell[][], head?: string[], right: number[] = []): void {
  const all = head ? [head.map((title) => color.bold(title)), ...rows] : rows;
  const columns = all[0]?.length ?? 0;
  const colAligns = Array.from({ length: columns }, (_, column) =>
    right.includes(column) || (head && typeof rows[0]?.[column] === 'number')
      ? ('right' as const)
      : ('left' as const),
  );
  // Heading every page with the longest cells keeps the columns of all pages in line.
  const widest = colAligns.map((_, column) =>
    all.reduce<Cell>(
      (best, row) => (visibleLength(row[column]) > visibleLength(best) ? row[column]! : best),
      '',
    ),
  );
  for (let start = 0; start < all.length; start += PAGE_ROWS) {
    const table = new Table({
      chars: BORDERLESS,
      colAligns,
      style: { 'padding-left': 0, 'padding-right': 0, head: [], border: [] },
    });
    table.push(widest, ...all.slice(start, start + PAGE_ROWS));
    for (const line of table.toString().split('\n').slice(1)) print(line.trimEnd());
  }
}

function visibleLength(cell: Cell | undefined): number {
  return stripVTControlCharacters(String(cell ?? '')).length;
}
