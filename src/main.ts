import { type Command, Config, run, settings } from '@oclif/core';
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { decodeName } from '../lib/base/names.js';
import { FAILED, USAGE } from './exit-status.js';
import { describeFailure, printFailure } from './report.js';

/** Node replaces the bytes of an argument that are not UTF-8, but Linux still has them. */
function exactArguments(): string[] {
  const given = process.argv.slice(2);
  if (!given.some((argument) => argument.includes('\ufffd'))) return given;
  try {
    return decodeName(readFileSync('/proc/self/cmdline'))
      .split('\0')
      .slice(-given.length - 1, -1);
  } catch {
    return given;
  }
}

function editDistance(left: string, right: string): number {
  let row = Array.from({ length: right.length + 1 }, (_, index) => index);
  for (const [line, char] of [...left].entries()) {
    const next = [line + 1];
    for (let at = 0; at < right.length; at++) {
      next.push(Math.min(next[at]! + 1, row[at + 1]! + 1, row[at]! + Number(char !== right[at])));
    }
    row = next;
  }
  return row.at(-1)!;
}

function suggest(config: Config, words: string[]): string {
  const [nearest] = config.commandIDs
    .map((id) => id.split(/[: ]/))
    .map((id) => ({
      name: id.join(' '),
      distance: editDistance(words.slice(0, id.length).join(' '), id.join(' ')),
    }))
    .sort((left, right) => left.distance - right.distance);
  return nearest && nearest.distance <= 2
    ? `Did you mean \`lfs ${nearest.name}\`?`
    : '`lfs --help` lists the commands.';
}

type CommandLoaders = Record<string, () => Promise<{ default: typeof Command }>>;

/** Help, the version, and whatever is not a command. */
async function runWithoutCommand(config: Config, words: string[]): Promise<void> {
  process.stdout.on('error', () => {});
  try {
    await run(words, config);
  } catch (error) {
    const failure = describeFailure(error, 'lfs');
    const isUsage = failure.code === 'invalid-argument';
    const typed = words.slice(0, config.findTopic(words[0] ?? '') ? 2 : 1).join(' ');
    printFailure(
      isUsage
        ? { ...failure, message: `"${typed}" is not a command`, hint: suggest(config, words) }
        : failure,
    );
    process.exitCode = isUsage ? USAGE : FAILED;
  }
}

/** The build supplies `commands`. `alias` is for executables such as mkfs.lfs, which stand for one command. */
export async function start(commands: CommandLoaders, alias?: string): Promise<void> {
  // Otherwise oclif loads TypeScript to look for sources, which takes longer than most commands.
  settings.enableAutoTranspile = false;
  let words = exactArguments();
  if (words[0] === 'help' && !alias) words = [...words.slice(1), '--help'];
  if (alias) words = ['-V', '--version'].includes(words[0] ?? '') ? ['--version'] : [alias, ...words];
  const root = fileURLToPath(new URL('../..', import.meta.url));
  const config = await Config.load({ root, userPlugins: false, devPlugins: false });

  const id = [words.slice(0, 2).join(':'), words[0] ?? ''].find((candidate) =>
    Object.hasOwn(commands, candidate),
  );
  const options = words.slice(0, words.includes('--') ? words.indexOf('--') : undefined);
  const wantsHelp = options.includes('--help') || options.includes('-h');
  if (id === undefined) return runWithoutCommand(config, words);
  if (wantsHelp) return runWithoutCommand(config, [...id.split(':'), '--help']);
  const command = (await commands[id]!()).default as unknown as new (
    argv: string[],
    config: Config,
  ) => Command;
  await Object.assign(new command(words.slice(words[0] === id ? 1 : 2), config), { id }).run();
}
