// Arguments and flags that several commands share.
import { Args, Flags, type Interfaces } from '@oclif/core';
import { parseSize } from '../lib/base/parse.js';

// Without ignoreStdin, oclif would read a missing argument from a pipe.
export function requiredArg(description: string): Interfaces.Arg<string> {
  return Args.string({ description, required: true, ignoreStdin: true });
}

export function optionalArg(description: string): Interfaces.Arg<string | undefined> {
  return Args.string({ description, ignoreStdin: true });
}

export const imageArg = requiredArg('image file or block device');

export const REF_HELP =
  'a checkpoint number, a snapshot name, "latest", or a time such as "2026-03-01 14:30" or "2h ago"';

export const sizeFlag = Flags.custom<number>({ helpValue: 'SIZE', parse: async (text) => parseSize(text) });

export const atFlag = Flags.string({ helpValue: 'REF', summary: `Read the volume as of REF: ${REF_HELP}.` });

export const dryRunFlag = Flags.boolean({ char: 'n', summary: 'Say what would be done, and write nothing.' });

export const quietFlag = Flags.boolean({ char: 'q', summary: 'Print only warnings and errors.' });

export const jsonFlag = Flags.boolean({ summary: 'Print one JSON document on stdout.', helpGroup: 'COMMON' });

export const placementFlags = {
  partition: Flags.integer({
    min: 1,
    helpValue: 'N',
    helpGroup: 'COMMON',
    summary: 'Use partition N of a whole-disk image.',
  }),
  offset: sizeFlag({
    helpValue: 'BYTES',
    helpGroup: 'COMMON',
    summary: 'The volume starts this far into IMAGE.',
  }),
};
