import fc from 'fast-check';

fc.configureGlobal({ seed: Number(process.env.LFS_SEED ?? 1992), numRuns: 100 });
delete process.env.SOURCE_DATE_EPOCH;
