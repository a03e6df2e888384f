// Linux never ages a volume the same way twice, so the default ones are kept in fixtures/aged, and a case is the same everywhere.
// Their file data follows from the seed, so only the difference from that is stored.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';

const PARTS = ['aged.img', 'earlier.img', 'output'];

export const frozenPath = (name) => join(import.meta.dirname, `../../../fixtures/aged/${name}.zst`);

const zstd = (directory, ...args) =>
  execFileSync('zstd', ['-qq', '--long=30', '--patch-from=written', ...args], {
    cwd: directory,
    maxBuffer: 2 ** 30,
  });

/** `directory` has the `PARTS`, and the data that was `written`. */
export function freeze(name, directory) {
  const whole = Buffer.concat(PARTS.map((part) => fs.readFileSync(join(directory, part))));
  fs.writeFileSync(join(directory, 'whole'), whole);
  fs.writeFileSync(frozenPath(name), zstd(directory, '-9', '-c', 'whole'));
  fs.rmSync(join(directory, 'whole'));
}

/** The reverse, for images of `size` bytes. */
export function thaw(name, directory, size) {
  const whole = zstd(directory, '-dc', frozenPath(name));
  for (const [at, part] of PARTS.entries())
    fs.writeFileSync(join(directory, part), whole.subarray(at * size, at < 2 ? (at + 1) * size : undefined));
}
