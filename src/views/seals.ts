/** Never 100% unless it is all of it. */
export function describeSealed(share: number): string {
  const advice = share < 1 ? '; `lfs clean --seal` protects the rest' : '';
  return `${Math.floor(1000 * share) / 10}% of the live data${advice}`;
}

export function describeSample(share: number): string {
  return `${Math.floor(100 * share)}% of a sample of the logs; \`lfs df\` counts them all`;
}
