import { execFileSync } from 'node:child_process';
import { expect } from 'vitest';
import { walk } from '../../lib';
import { shell } from './cli';
import { withVolume } from './manifest';

/** cap_net_raw=ep */
export const PING = '0x0100000200200000000000000000000000000000';

export function run(script, ...args) {
  const result = shell(`set -e; ${script}`, ...args);
  expect(result.status, `${script}\n${result.stdout}${result.stderr}`).toBe(0);
  return result;
}

export function setXattr(path, name, value) {
  const text = Buffer.isBuffer(value) ? `0s${value.toString('base64')}` : value;
  execFileSync('setfattr', ['-h', '-n', name, ...(value.length > 0 ? ['-v', text] : []), path]);
}

/** What getfattr shows of a tree, in a fixed order. */
export function listXattrs(root) {
  const text = execFileSync('getfattr', ['-RPhd', '-m-', '-ehex', '.'], { cwd: root, maxBuffer: 2 ** 28 });
  return text
    .toString('latin1')
    .split('\n\n')
    .map((record) => record.split('\n').sort().join('\n'))
    .sort();
}

export function expectSameTree(from, to, flags = '', label = '') {
  expect(run(`rsync -naicHAX --delete -@-1 ${flags} "$1/" "$2/"`, from, to).stdout, label).toBe('');
  expect(listXattrs(to), label).toEqual(listXattrs(from));
}

/** By path, of the files that have any: the names and values as text, or that they are lost. */
export function xattrsIn(image, ref) {
  return withVolume(image, (volume) => {
    const root = volume.root(ref);
    const found = {};
    for (const { kind, path, node } of [{ path: '/', node: root }, ...walk(root)]) {
      if (kind === 'leave' || kind === 'error' || !node.hasExtendedAttributes()) continue;
      try {
        found[path] = Object.fromEntries(
          [...node.extendedAttributes()].map(([name, value]) => [name, value.toString('latin1')]),
        );
      } catch {
        found[path] = 'lost';
      }
    }
    return found;
  });
}
