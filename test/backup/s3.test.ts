// What Amazon's S3 does and Ceph does not, apart from throttling.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { expect, onTestFinished, test, vi } from 'vitest';
import { parseAddress } from '../../lib/backup/stores/address';
import { retrying } from '../../lib/backup/stores/network/retrying';
import { S3Service } from '../../lib/backup/stores/network/s3';
import { scratchDirectory } from '../support/scratch';

const DATA = Buffer.from('data');
const XML = '<?xml version="1.0" encoding="UTF-8"?>\n';
const entry = (key) => `<Contents><Key>${key}</Key><Size>4</Size></Contents>`;
const listing = (...keys) =>
  `${XML}<ListBucketResult><IsTruncated>false</IsTruncated>${keys.map(entry).join('')}</ListBucketResult>`;
const error = (status, code, headers) => (response) =>
  response.writeHead(status, headers).end(`${XML}<Error><Code>${code}</Code></Error>`);
const sends = (text) => (response) => response.end(text);

/** The last answer is repeated. */
async function bucketWith(answers, prefix = 'set') {
  const requests = [];
  const server = http.createServer(async (request, response) => {
    await request.toArray();
    (answers[requests.push(request) - 1] ?? answers.at(-1))(response, request);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.close().closeAllConnections();
    vi.unstubAllEnvs();
  });
  const env = {
    HOME: scratchDirectory(),
    AWS_ENDPOINT_URL_S3: `http://127.0.0.1:${server.address().port}`,
    AWS_ACCESS_KEY_ID: 'KEY',
    AWS_SECRET_ACCESS_KEY: 'x',
    AWS_REGION: 'us-east-1',
  };
  for (const [name, value] of Object.entries(env)) vi.stubEnv(name, value);
  const direct = new S3Service(parseAddress(`s3://bucket/${prefix}`), 10_000);
  return { service: retrying(direct, 10_000), direct, requests };
}

test('an error inside an answer of 200 is retried', async () => {
  const failing = error(200, 'InternalError');
  const { service, requests } = await bucketWith([failing, sends(''), failing, sends(listing('set/a/1'))]);
  await service.put('a/1', DATA);
  expect([[...(await service.list('a')).keys()], requests.length]).toEqual([['1'], 4]);
});

test('a conditional write that meets another is retried, and gives way', async () => {
  const absent = error(404, 'NoSuchKey');
  const conflict = error(409, 'ConditionalRequestConflict');
  const answers = [absent, conflict, absent, error(412, 'PreconditionFailed'), sends('else')];
  const { service, requests } = await bucketWith(answers);
  expect(await service.create('a/1', DATA)).toBe(false);
  expect(requests[3].headers['if-none-match']).toBe('*');
});

test('each upload has the digest that a bucket with Object Lock demands', async () => {
  const { service, requests } = await bucketWith([sends(''), error(404, 'NoSuchKey'), sends('')]);
  await service.put('a/1', DATA);
  await service.create('a/2', DATA);
  const digest = createHash('md5').update(DATA).digest('base64');
  expect(requests.map(({ headers }) => headers['content-md5'])).toEqual([digest, undefined, digest]);
});

test.each([
  [301, 'PermanentRedirect'],
  [307, 'TemporaryRedirect'],
  [400, 'AuthorizationHeaderMalformed'],
])('the region that a %i names is kept, so that nothing more is sent twice', async (status, code) => {
  const redirect = error(status, code, { 'x-amz-bucket-region': 'eu-west-1' });
  const { service, requests } = await bucketWith([
    (response, { headers }) =>
      /eu-west-1/.test(headers.authorization) ? response.end() : redirect(response),
  ]);
  for (const name of ['a/1', 'a/2', 'a/3']) await service.put(name, DATA);
  expect(requests).toHaveLength(4);
});

test.each([
  [' a&b ', ' a&amp;b '],
  ['a\r\x01"é+%41', 'a&#13;&#x1;&quot;é+%41'],
])('the prefix %j is listed', async (prefix, escaped) => {
  const { service } = await bucketWith([sends(listing(`${escaped}/a/1`))], prefix);
  expect([...(await service.list('a')).keys()]).toEqual(['1']);
});

test.each([
  ['has keys that were not asked for', listing('my%20set/a/1')],
  ['is cut off', listing('my set/a/1', 'my set/a/2').split(entry('my set/a/2'))[0]],
])('a listing that %s does not pass for a shorter one', async (_, text) => {
  const { direct } = await bucketWith([sends(text)], 'my set');
  await expect(direct.list('a')).rejects.toThrow(/s3:\/\/bucket\/my set/);
});
