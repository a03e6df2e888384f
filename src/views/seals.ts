import type { BlockDevice } from '../../lib/device/block-device.js';

/** Never 100% unless it is all of it. The volume is on `device`, and cannot be sealed from inside while that is mounted. */
export function describeSealed(share: number, device?: BlockDevice): string {
  const remedy = device?.mountAt?.(0)
    ? '`lfs scrub --seals DIR` protects the rest from outside, which is not counted here'
    : '`lfs clean --seal` protects the rest';
  const advice = share < 1 ? `; ${remedy}` : '';
  return `${Math.floor(1000 * share) / 10}% of the live data${advice}`;
}

export function describeSample(share: number): string {
  return `${Math.floor(100 * share)}% of a sample of the logs; \`lfs df\` counts them all`;
}
