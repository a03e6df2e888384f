import fs from 'node:fs';
import { expect, test } from 'vitest';
import { fsck, metadump } from '../../lib';
import { seededRandom } from '../support/random';
import { scratchPath } from '../support/scratch';
import { damageKinds, overlay, survey } from '../support/volumes/damage';
import { volumeWithHistory } from '../support/volumes/history-volume';
import { IN_FULL } from '../support/needs';

const problemsOf = (image) =>
  fsck(image, { scrub: true }).then(
    ({ problems }) => [...new Set(problems.map(({ code }) => code))].sort().join(),
    ({ code }) => `error ${code}`,
  );

test.each([false, true])('fsck finds the same after each kind of damage (sealed: %s)', async (seal) => {
  const base = await volumeWithHistory({ seal });
  const different = [];
  const kinds = damageKinds(survey(base));
  for (const [seed, damage] of kinds.entries()) {
    if (!IN_FULL && seed % 8 !== 0) continue;
    const [device, copy] = [overlay(base), scratchPath()];
    const { what } = damage(device, seededRandom(seed));
    const original = await problemsOf(device);
    await metadump(device, copy);
    const copied = await problemsOf(copy);
    expect(copied === '', what).toBe(original === '');
    if (copied !== original) different.push(`${what}: ${original} became ${copied}`);
    fs.rmSync(copy, { force: true });
  }
  // Noise in a block that no checksum vouches for is replaced, and so may be damage of another kind.
  expect(different.length, different.join('\n')).toBeLessThan(kinds.length / 100);
});
