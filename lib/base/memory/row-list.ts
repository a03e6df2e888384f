import type { Arena } from './arena.js';
import { PackedRows } from './packed-rows.js';

const ROWS_AT_ONCE = 128;

/** Rows of numbers that are added one by one, and read back in order. */
export class RowList {
  private readonly packed: PackedRows[] = [];
  private readonly rest: number[] = [];

  constructor(
    private readonly arena: Arena,
    private readonly columns: number,
    private readonly rowsAtOnce = ROWS_AT_ONCE,
  ) {}

  add(...row: number[]): void {
    if (this.rest.push(...row) < this.rowsAtOnce * this.columns) return;
    this.packed.push(new PackedRows(this.arena, this.rest, this.columns));
    this.rest.length = 0;
  }

  /** `row` is good only during the call. */
  forEach(visit: (row: readonly number[]) => void): void {
    const { columns, rest } = this;
    const row = new Array<number>(columns).fill(0);
    for (const rows of this.packed) {
      for (let at = 0; at < rows.length; at++) {
        for (let column = 0; column < columns; column++) row[column] = rows.get(at, column);
        visit(row);
      }
    }
    for (let at = 0; at < rest.length; at += columns) {
      for (let column = 0; column < columns; column++) row[column] = rest[at + column]!;
      visit(row);
    }
  }
}
