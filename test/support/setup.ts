import fc from 'fast-check';
import { expect } from 'vitest';

fc.configureGlobal({ seed: Number(process.env.LFS_SEED ?? 1992), numRuns: 100 });
delete process.env.SOURCE_DATE_EPOCH;
// Loading extra certificates slows every start of Node, and only the tests that run npm need them.
if (!expect.getState().testPath?.endsWith('package.test.ts')) delete process.env.NODE_EXTRA_CA_CERTS;
