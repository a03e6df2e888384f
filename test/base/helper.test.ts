import fs from 'node:fs';
import { expect, onTestFinished, test, vi } from 'vitest';
import { Helper } from '../../lib/base/threads/helper';
import { shared } from '../../lib/base/threads/protocol';
import { projectRoot } from '../support/cli';
import { scratchDirectory } from '../support/scratch';

const installation = vi.hoisted(() => ({ root: '' }));
vi.mock('../../lib/base/host/package', async (original) => ({
  ...(await original()),
  packageRoot: () => installation.root,
}));

const WORK = `({ start: ({ counts, hold }) => ({ index, kind }) => {
  const { isMainThread, workerData } = require('node:worker_threads');
  const isHelper = !isMainThread && workerData?.setup !== undefined;
  Atomics.add(counts, index, 1);
  if (kind === 'hold') Atomics.wait(hold, 0, 0, 60_000);
  if (kind === 'fail') require('node:fs').readFileSync('/no/such/file');
  if (kind === 'exit' && isHelper) process.exit();
  for (const hoard = []; kind === 'hoard' && isHelper; ) hoard.push(new Array(100_000).fill(index));
  return isHelper ? 'there' : 'here';
} })`;

async function start({ starts = true, isRepeatable = true } = {}) {
  installation.root = scratchDirectory();
  fs.mkdirSync(`${installation.root}/dist/threads`, { recursive: true });
  if (starts)
    fs.writeFileSync(
      `${installation.root}/dist/threads/test-thread.cjs`,
      `import('${projectRoot}/dist/lib/base/threads/serve.js').then(({ serve }) => serve(${WORK}));`,
    );
  const setup = { counts: shared(Int32Array, 3000), hold: shared(Int32Array, 1) };
  const { createRequire } = await import('node:module');
  const work = new Function('require', `return ${WORK}`)(createRequire(import.meta.url));
  const helper = new Helper({ ...work, name: 'test', isRepeatable }, setup);
  onTestFinished(() => helper.close());
  if (starts) await vi.waitUntil(() => helper.isReady, 60_000);
  return { helper, ...setup };
}

test('each job is done once, though both threads go for it', async () => {
  const { helper, counts } = await start();
  expect(helper.result(helper.submit({ index: 0 }))).toBe('there');
  const tickets = Array.from({ length: counts.length - 1 }, (_, index) =>
    helper.submit({ index: index + 1 }),
  );
  for (const ticket of tickets.toReversed()) helper.tryHere(ticket);
  for (const ticket of tickets) helper.result(ticket);
  expect(new Set(counts)).toEqual(new Set([1]));
});

test('the owner does the jobs of a thread that never starts', async () => {
  const { helper } = await start({ starts: false, isRepeatable: false });
  expect(helper.result(helper.submit({ index: 0 }))).toBe('here');
});

test.each([true, false])('an error goes to whoever asks for that result (thread: %s)', async (starts) => {
  const { helper } = await start({ starts });
  const [failing, next] = [helper.submit({ index: 0, kind: 'fail' }), helper.submit({ index: 1 })];
  expect(helper.result(next)).toBe(starts ? 'there' : 'here');
  expect(() => helper.result(failing)).toThrow(expect.objectContaining({ code: 'ENOENT' }));
});

test.each(['exit', 'hoard'])('a thread that dies (%s) leaves repeatable work to its owner', async (kind) => {
  const { helper, counts } = await start();
  const tickets = [helper.submit({ index: 0, kind }), helper.submit({ index: 1 })];
  expect(tickets.map((ticket) => helper.result(ticket))).toEqual(['here', 'here']);
  expect([counts[0], counts[1]]).toEqual([2, 1]);
});

test('any other work that it was doing is an I/O error', async () => {
  const { helper, counts } = await start({ isRepeatable: false });
  const ticket = helper.submit({ index: 0, kind: 'exit' });
  expect(() => helper.result(ticket)).toThrow(expect.objectContaining({ code: 'io' }));
  expect(counts[0]).toBe(1);
});

test('a job that is cancelled before it begins is never done', async () => {
  const { helper, counts, hold } = await start();
  const [held, waiting, last] = ['hold', '', ''].map((kind, index) => helper.submit({ index, kind }));
  helper.cancel(waiting);
  Atomics.store(hold, 0, 1);
  Atomics.notify(hold, 0);
  expect([held, last].map((ticket) => helper.result(ticket))).toEqual(['there', 'there']);
  expect([...counts.subarray(0, 3)]).toEqual([1, 0, 1]);
});
