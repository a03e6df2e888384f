import fc from 'fast-check';
import { expect, test } from 'vitest';
import { LfsError } from '../../lib';
import { ReadWindow } from '../../lib/device/read-window';
import { noise } from '../support/random';

const content = noise(3 << 20);

function windowOver(badAt = -1) {
  const device = {
    size: content.length,
    reads: 0,
    read(into, offset) {
      device.reads++;
      if (offset + into.length > content.length || (offset <= badAt && badAt < offset + into.length))
        throw new LfsError('io', 'cannot read');
      content.copy(into, 0, offset);
    },
  };
  return { device, window: new ReadWindow(device) };
}

test('a read gives the bytes of the device, and fails only if it needs a bad one', () => {
  const step = fc.record({
    gap: fc.oneof(
      { weight: 12, arbitrary: fc.constantFrom(0, 4096) },
      fc.integer({ min: -400_000, max: 400_000 }),
    ),
    length: fc.constantFrom(1024, 4096, 4096, 40_960, 300_000),
    method: fc.constantFrom('read', 'read', 'read', 'readAside'),
  });
  fc.assert(
    fc.property(fc.array(step, { minLength: 100, maxLength: 200 }), fc.nat(4 << 20), (steps, badAt) => {
      const { window } = windowOver(badAt);
      let offset = 0;
      for (const { gap, length, method } of steps) {
        offset = Math.max(0, Math.min(content.length - length, offset + gap));
        const into = Buffer.alloc(length);
        const read = () => window[method](into, offset);
        if (offset <= badAt && badAt < offset + length) expect(read).toThrow(/cannot read/);
        else expect((read(), into).equals(content.subarray(offset, offset + length))).toBe(true);
        offset += length;
      }
    }),
  );
});

test('small reads in sequence share calls', () => {
  const { device, window } = windowOver();
  for (let block = 0; block < 512; block++) window.read(Buffer.alloc(4096), block * 4096);
  expect(device.reads).toBeLessThan(20);
});
