// What a real S3 does under load, and Ceph cannot be made to do on demand.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import http from 'node:http';
import { expect, onTestFinished, test } from 'vitest';
import { LFS } from '../support/cli';

const EMPTY = '<ListBucketResult><IsTruncated>false</IsTruncated></ListBucketResult>';
const error = (status, code) => (response) =>
  response.writeHead(status).end(`<Error><Code>${code}</Code><Message>signed with KEY</Message></Error>`);
const sends = (text) => (response) => response.end(text);

/** The last answer is repeated. */
async function listWith(...answers) {
  const times = [];
  const server = http.createServer((_, response) =>
    (answers[times.push(Date.now()) - 1] ?? answers.at(-1))(response),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => server.close());
  const env = {
    AWS_ENDPOINT_URL: `http://127.0.0.1:${server.address().port}`,
    AWS_ACCESS_KEY_ID: 'KEY',
    AWS_SECRET_ACCESS_KEY: 'x',
    LFS_TIMEOUT: '4',
  };
  const child = spawn(process.execPath, [LFS, 'backup', 'list', 's3://bucket/set'], { env });
  return { stderr: String(Buffer.concat(await child.stderr.toArray())), times };
}

test('throttling, server errors and broken connections are retried', async () => {
  const broken = (response) => response.destroy();
  const { stderr } = await listWith(
    error(503, 'SlowDown'),
    error(500, 'InternalError'),
    broken,
    error(429, 'Busy'),
    sends(EMPTY),
  );
  expect(stderr).toMatch(/there is no backup set/);
});

test('with ever longer pauses, and not for ever', async () => {
  const { stderr, times } = await listWith(error(503, 'SlowDown'));
  expect(stderr).toMatch(/^error: cannot use s3:\/\/bucket\/set: it answers 503 SlowDown\n/);
  expect(times.length).toBeGreaterThan(2);
  expect(times.length).toBeLessThan(9);
});

test.each([
  ['a refusal', error(403, 'AccessDenied'), /access is denied/],
  ['a web page', sends('<html><body>Welcome</body></html>'), /does not answer as S3 does/],
  ['a listing with no end', sends(EMPTY.replace('false', 'true')), /listing breaks off/],
])('%s is not taken for an empty set', async (_, answer, message) => {
  const { stderr } = await listWith(answer);
  expect(stderr).toMatch(message);
  expect(stderr).not.toMatch(/signed with/);
});
