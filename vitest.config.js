import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: 'test/support/report-skips.ts',
    setupFiles: 'test/support/setup.ts',
    // Generous, because these only end a hang: speed is the benchmark's business.
    testTimeout: 600_000,
    hookTimeout: 600_000,
    // Damage must not be able to exhaust memory.
    execArgv: ['--max-old-space-size=1024'],
    maxWorkers: '100%',
  },
});
