// Errors, warnings and lists of skipped entries, on stderr.
import { CLIError } from '@oclif/core/errors';
import { stripVTControlCharacters } from 'node:util';
import { hostError, LfsError } from '../../lib/base/errors.js';
import { plural } from '../../lib/base/units.js';
import type { SkippedEntry } from '../../lib/tree/tree-node.js';
import { DONE, PARTIAL } from '../cli/exit-status.js';
import { printToStderr } from './output.js';
import { errorColor, escapeName, escapeText } from './text.js';

const SHOWN_PER_REASON = 20;

export interface Failure {
  code: string;
  message: string;
  hint?: string;
}

export function usageError(message: string, hint: string): LfsError {
  return new LfsError('invalid-argument', message, hint);
}

/** oclif wraps a reason in several lines of its own, even one of ours. */
function unwrap(message: string): string {
  return stripVTControlCharacters(message)
    .replace(/^Parsing (--\S+) /, '$1:')
    .split('\n')
    .filter((line) => !/^See more help|^The following errors? occurred/.test(line))
    .join(' ')
    .replace(/\s+/g, ' ')
    .trim();
}

function describeParseError(error: Error): string {
  const missing = (error as { args?: { name?: string }[] }).args?.flatMap(
    ({ name }) => name?.toUpperCase() ?? [],
  );
  if (!missing?.length) return unwrap(error.message);
  return `Missing ${plural(missing.length, 'required argument')}: ${missing.join(' ')}`;
}

export function describeFailure(error: unknown, command: string): Failure {
  const known = hostError(error, 'go on');
  if (known instanceof LfsError) {
    const { code, message, hint } = known;
    return { code, message: message.startsWith('Parsing --') ? unwrap(message) : message, hint };
  }
  if (error instanceof CLIError)
    return {
      code: 'invalid-argument',
      message: describeParseError(error),
      hint: `See \`${command} --help\`.`,
    };
  if (process.env.LFS_DEBUG) printToStderr(String((error as Error).stack));
  const message = `internal error: ${error instanceof Error ? error.message : String(error)}`;
  return {
    code: 'internal',
    message,
    hint: 'This is a bug in lfs. Run it again with LFS_DEBUG=1 for a trace to report.',
  };
}

export function printFailure({ message, hint }: Failure): void {
  printToStderr(`${errorColor.red('error:')} ${escapeText(message)}`);
  if (hint) printToStderr(escapeText(hint));
}

export function warn(message: string): void {
  printToStderr(`${errorColor.yellow('warning:')} ${escapeText(message)}`);
}

/** Returns the exit status. Owners that only root may set come in floods, so those are cut short. */
export function reportSkipped(skipped: readonly SkippedEntry[]): number {
  const floods = new Map<string, number>();
  for (const { path, reason } of skipped) {
    if (reason.startsWith('its owner')) floods.set(reason, (floods.get(reason) ?? 0) + 1);
    if ((floods.get(reason) ?? 0) <= SHOWN_PER_REASON)
      printToStderr(`${escapeName(path)}: ${escapeText(reason)}`);
  }
  for (const [reason, count] of floods) {
    const more =
      count > SHOWN_PER_REASON ? `Likewise ${count - SHOWN_PER_REASON} more, which --json lists. ` : '';
    if (/not permitted/.test(reason) || more)
      printToStderr(`${more}Run as root to keep owners, or pass --no-owner.`);
  }
  return skipped.length > 0 ? PARTIAL : DONE;
}
