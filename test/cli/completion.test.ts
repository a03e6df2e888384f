import { expect, test } from 'vitest';
import { shell, succeeds } from '../support/cli';
import { has } from '../support/needs';
import { scratchFile } from '../support/scratch';

const CASES = {
  'lfs sna': ['snapshot'],
  'lfs backup re': ['repair', 'restore'],
  'lfs sync disk.img --exc': ['--exclude', '--exclude-caches', '--exclude-from'],
  'lfs snapshot prune disk.img --keep-d': ['--keep-daily'],
  'lfs simulate --workload z': ['zipf'],
  'lfs completion z': ['zsh'],
  'lfs help sal': ['salvage'],
  'lfs ls no-such-file': [],
};

const callFunction = (line) =>
  `COMP_WORDS=(${line}); COMP_CWORD=${line.split(' ').length - 1}; _lfs; printf '%s\\n' "\${COMPREPLY[@]}"`;
const ASK = {
  bash: (script, line) => `source ${script}; ${callFunction(line)}`,
  // bashcompinit calls the function in this mode.
  zsh: (script, line) =>
    `autoload compinit; compinit -D -u; source ${script}; emulate sh; setopt kshglob noshglob; ${callFunction(line)}`,
  fish: (script, line) => `source ${script}; complete -C '${line}' | cut -f1`,
};

test.each(has.tools ? Object.keys(ASK) : ['bash'])('%s completes commands, flags and choices', (name) => {
  const script = scratchFile(succeeds('completion', name).stdout);
  for (const [line, expected] of Object.entries(CASES)) {
    const { stdout, stderr } = shell('"$1" -c "$2"', name, ASK[name](script, line));
    // zsh's compgen leaves the matching to zsh.
    const offered = stdout.split(/\s+/).filter((word) => word.startsWith(line.split(' ').at(-1)));
    expect(offered.sort(), `${line}: ${stderr}`).toEqual(expected);
  }
});

test.each([
  ['lfs simulate --workload = z', 'zipf'],
  ['lfs simulate --workload =', 'uniform'],
  ['lfs simulate --workload=z', 'zipf'],
])('a choice is completed after an equals sign, however the shell splits %s', (line, expected) => {
  const script = scratchFile(succeeds('completion', 'bash').stdout);
  expect(shell(ASK.bash(script, line)).stdout.split('\n')).toContain(expected);
});
