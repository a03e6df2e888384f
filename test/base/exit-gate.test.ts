import { spawnSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { projectRoot } from '../support/cli';
import { scratchFile } from '../support/scratch';

test('exiting while helpers load or call the native module does not abort', () => {
  const base = `${projectRoot}/dist/lib/base`;
  const helper = scratchFile(
    `import { workerData } from 'node:worker_threads';
    import { joinExitGate } from '${base}/threads/exit-gate.js';
    import { native } from '${base}/host/native.js';
    joinExitGate(workerData.gate);
    Atomics.store(workerData.started, 0, 1);
    Atomics.notify(workerData.started, 0);
    for (;;) try { native('lseek')?.(-1, 0, 0); } catch {}`,
    'helper.mjs',
  );
  const main = scratchFile(
    `import { Worker } from 'node:worker_threads';
    import { exitGate } from '${base}/threads/exit-gate.js';
    const started = new Int32Array(new SharedArrayBuffer(4));
    new Worker('${helper}', { workerData: { started, gate: exitGate() } }).unref();
    if (Atomics.wait(started, 0, 0, 60_000) === 'timed-out') process.exit(1);
    Atomics.wait(started, 0, 1, Number(process.argv[2]));`,
    'main.mjs',
  );
  for (let delay = 0; delay < 20; delay += 0.5) {
    const { status, stderr } = spawnSync(process.execPath, [main, String(delay)], { encoding: 'utf8' });
    expect({ status, stderr }, `${delay} ms`).toEqual({ status: 0, stderr: '' });
  }
});
