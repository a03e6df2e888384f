import { LfsError } from '../base/errors.js';
import type { DumpRecord } from './record.js';

type Source<Subject> = (subject: Subject) => Iterable<DumpRecord>;

/** What can be dumped of one format. */
export interface Selectors<Subject> {
  /** What `all` stands for. */
  everything: Record<string, Source<Subject>>;
  whole: Record<string, Source<Subject>>;
  numbered: Record<string, (subject: Subject, number: number) => Iterable<DumpRecord>>;
  /** Ends the sentence that refuses any other selector. */
  complaint: string;
}

export function parseSelector<Subject>(
  selector: string,
  { everything, whole, numbered, complaint }: Selectors<Subject>,
): [string, Source<Subject>][] {
  if (selector === 'all') return Object.entries(everything);
  if (Object.hasOwn(whole, selector)) return [[selector, whole[selector]!]];
  const [, name = '', digits] = /^(\w+)=(\d{1,15}|0x[\da-f]{1,13})$/.exec(selector) ?? [];
  if (Object.hasOwn(numbered, name))
    return [[selector, (subject) => numbered[name]!(subject, Number(digits))]];
  const choices = ['all', ...Object.keys(whole), ...Object.keys(numbered).map((key) => `${key}=N`)];
  throw new LfsError('invalid-argument', `"${selector}" ${complaint}`, `Choose from ${choices.join(', ')}.`);
}
