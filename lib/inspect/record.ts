import { LfsError } from '../base/errors.js';
import { formatTime } from '../base/units.js';
import type { Field } from '../format/struct.js';

/** A value with one form for people and another for JSON. */
export class Shown {
  constructor(
    readonly text: string,
    private readonly json: unknown,
  ) {}

  toJSON(): unknown {
    return this.json;
  }
}

export type DumpValue = string | number | boolean | Shown | undefined;

/** One line of a dump. */
export interface DumpRecord {
  kind: string;
  [field: string]: DumpValue;
}

export type Records = Iterable<DumpRecord>;

function show(value: number | bigint, how: Field<unknown>['show']): DumpValue {
  if (value === Infinity) return new Shown('forever', null);
  if (how === 'time') return new Shown(formatTime(value), Number(value));
  if (how === 'octal') return new Shown(`0${value.toString(8)}`, value);
  if (how === 'hex')
    return typeof value === 'bigint'
      ? `0x${value.toString(16)}`
      : new Shown(`0x${value.toString(16)}`, value);
  if (!how) return Number(value);
  const set = Array.from({ length: 32 }, (_, bit) => bit).filter((bit) => (Number(value) >>> bit) & 1);
  const names = set.map((bit) => how[bit] ?? `bit${bit}`);
  return new Shown(names.join(',') || 'none', names);
}

/** The numeric fields of a structure, shown as its table says. */
export function fieldsOf(
  struct: { fields: Record<string, Field<unknown>> },
  values: object,
): Record<string, DumpValue> {
  const shown: Record<string, DumpValue> = {};
  for (const [name, value] of Object.entries(values)) {
    const field = struct.fields[name];
    if (field && (typeof value === 'number' || typeof value === 'bigint'))
      shown[name] = show(value, field.show);
  }
  return shown;
}

export function errorRecord(error: LfsError, context: Record<string, DumpValue> = {}): DumpRecord {
  return { kind: 'error', ...context, message: error.message };
}

/** The records up to any damage, and then one that says what it is. */
export function* untilDamage(
  records: () => Records,
  context?: Record<string, DumpValue>,
): Generator<DumpRecord> {
  try {
    yield* records();
  } catch (error) {
    if (!(error instanceof LfsError)) throw error;
    yield errorRecord(error, context);
  }
}
