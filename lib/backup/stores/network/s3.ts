// A prefix in an S3 bucket. No file of a set comes near the 5 GB that one PUT takes, so none goes in parts.
import { createHash } from 'node:crypto';
import type { IncomingMessage } from 'node:http';
import type * as Sdk from '@aws-sdk/client-s3';
import { type ErrorCode, LfsError, reasonOf } from '../../../base/errors.js';
import { loadModule } from '../../../base/host/package.js';
import type { RemoteAddress } from '../address.js';
import type { StoredFile } from '../store.js';
import { MAX_LISTED, type Service, tooManyFiles, unreachable } from './service.js';

type Address = Extract<RemoteAddress, { kind: 's3' }>;

const CREDENTIALS = 'Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or the profile in ~/.aws.';
const FULL: Refusal = [
  'no-space',
  'it is full, or over its quota',
  'Raise the quota, and then prune the set. A bucket that takes nothing cannot be locked for pruning.',
];
const NO_RIGHTS: Refusal = [
  'denied',
  'access is denied',
  'The key needs to list, get, put and delete there. Check its policy.',
];

type Refusal = [ErrorCode, cause: string, hint: string];

/** By S3's error code. The server's own words are never shown, since they may repeat the request. */
const REFUSALS: Record<string, Refusal> = {
  NoSuchBucket: [
    'not-found',
    'there is no such bucket',
    'Check its name and AWS_ENDPOINT_URL. lfs makes no buckets.',
  ],
  InvalidBucketName: ['not-found', 'no bucket can have that name', 'Check its name.'],
  InvalidAccessKeyId: ['denied', 'the access key is unknown there', CREDENTIALS],
  SignatureDoesNotMatch: ['denied', 'the secret key is wrong', CREDENTIALS],
  ExpiredToken: ['denied', 'the session token has expired', 'Get a new one.'],
  InvalidToken: ['denied', 'the session token is wrong', 'Check AWS_SESSION_TOKEN.'],
  CredentialsProviderError: ['denied', 'there are no credentials', CREDENTIALS],
  RequestTimeTooSkewed: ['denied', "this machine's clock is too far from the server's", 'Set the clock.'],
  AuthorizationHeaderMalformed: ['denied', 'the region or the key is wrong', 'Check AWS_REGION.'],
  PermanentRedirect: ['denied', 'the bucket is in another region', 'Set AWS_REGION.'],
  InvalidObjectState: [
    'denied',
    'a file is in archive storage',
    'Have the provider restore the objects first.',
  ],
  AccessDenied: NO_RIGHTS,
  QuotaExceeded: FULL,
  InsufficientCapacity: FULL,
  XMinioStorageFull: FULL,
};
const PASSING = [
  'RequestTimeout',
  'ConditionalRequestConflict',
  'OperationAborted',
  'BadDigest',
  'IncompleteBody',
];

const statusOf = (error: unknown): number | undefined =>
  (error as Sdk.S3ServiceException).$metadata?.httpStatusCode;

/** Where a bucket is, if that is why a request was turned away. */
function regionIn(error: unknown): string | undefined {
  const region = (error as Sdk.S3ServiceException).$response?.headers['x-amz-bucket-region'];
  return [301, 307, 400].includes(statusOf(error)!) && /^[\w-]+$/.test(region ?? '') ? region : undefined;
}

function explain(error: unknown, place: string): LfsError {
  if (error instanceof LfsError) return error;
  const { name, code = '' } = error as NodeJS.ErrnoException;
  const status = statusOf(error);
  const known = Object.hasOwn(REFUSALS, name) ? REFUSALS[name] : status === 507 ? FULL : undefined;
  if (known) return new LfsError(known[0], `cannot use ${place}: ${known[1]}`, known[2]);
  if (/CERT|SELF_SIGNED|UNABLE_TO_VERIFY/.test(code))
    return new LfsError(
      'denied',
      `cannot trust ${place}: ${reasonOf(error)}`,
      'NODE_EXTRA_CA_CERTS adds an authority.',
    );
  if (code === 'ERR_INVALID_URL' || code === 'ERR_INVALID_CHAR')
    return new LfsError(
      'denied',
      `cannot use ${place}: an AWS_ variable is malformed`,
      'AWS_ENDPOINT_URL starts with https://.',
    );
  if (status === undefined || status < 300) {
    const cause = (error as AggregateError).errors?.[0] ?? error;
    return unreachable(
      place,
      /Timeout/.test(name) ? 'it does not answer in time' : reasonOf(cause).split('\n')[0]!,
    );
  }
  const answer = `it answers ${status}${/^\w+$/.test(name) && !/Error|Unknown/.test(name) ? ` ${name}` : ''}`;
  if ((status >= 500 && status !== 501) || status === 429 || status === 408 || PASSING.includes(name))
    return unreachable(place, answer).reworded(`cannot use ${place}: ${answer}`, 'busy');
  return new LfsError(
    'denied',
    `cannot use ${place}: ${answer}`,
    status === 403 ? NO_RIGHTS[2] : 'Check AWS_ENDPOINT_URL.',
  );
}

/** The client's own search would go on to ask a cloud's metadata address, which the user has not named. */
function findCredentials(): Sdk.S3ClientConfig['credentials'] {
  const { AWS_ACCESS_KEY_ID: id, AWS_SECRET_ACCESS_KEY: secret, AWS_SESSION_TOKEN: token } = process.env;
  if (id && secret)
    return { accessKeyId: id.trim(), secretAccessKey: secret.trim(), sessionToken: token || undefined };
  return loadModule<typeof import('@aws-sdk/credential-provider-ini')>(
    '@aws-sdk/credential-provider-ini',
  ).fromIni();
}

export class S3Service implements Service {
  private readonly sdk = loadModule<typeof Sdk>('@aws-sdk/client-s3');
  private client?: Promise<Sdk.S3Client>;

  constructor(
    private readonly address: Address,
    private readonly timeoutMs: number,
  ) {}

  list(folder: string): Promise<Map<string, StoredFile>> {
    const { bucket: Bucket, prefix, name } = this.address;
    const Prefix = `${prefix}${folder}/`;
    return this.ask(async (client) => {
      const files = new Map<string, StoredFile>();
      const tokens = new Set<string | undefined>();
      for (let token: string | undefined; ;) {
        const page = await client.send(
          new this.sdk.ListObjectsV2Command({ Bucket, Prefix, Delimiter: '/', ContinuationToken: token }),
        );
        const { IsTruncated, Contents = [] } = page;
        // Any web server can answer 200, and some garble keys. Neither must pass for an empty set.
        if (IsTruncated === undefined || Contents.some(({ Key }) => !Key?.startsWith(Prefix)))
          throw new LfsError('denied', `${name} does not answer as S3 does`, 'Check AWS_ENDPOINT_URL.');
        for (const { Key, Size: size = 0, LastModified } of Contents)
          files.set(Key!.slice(Prefix.length), { size, modified: Number(LastModified) });
        if (!IsTruncated) return files;
        if (tokens.add(token).has((token = page.NextContinuationToken)))
          throw unreachable(name, 'its listing breaks off');
        if (files.size > MAX_LISTED || tokens.size > MAX_LISTED) throw tooManyFiles(name);
      }
    });
  }

  get(name: string, limit: number): Promise<Uint8Array | undefined> {
    return this.ask(async (client) => {
      const found = await client
        .send(new this.sdk.GetObjectCommand(this.locate(name)))
        .catch((error: Error) => {
          if (error.name !== 'NoSuchKey') throw error;
        });
      if (!found) return undefined;
      const body = found.Body as IncomingMessage;
      const silence = setTimeout(
        () => body.destroy(unreachable(this.address.name, 'it has stopped sending')),
        this.timeoutMs,
      );
      const chunks: Buffer[] = [];
      try {
        let length = 0;
        for await (const chunk of body as AsyncIterable<Buffer>) {
          if ((length += chunk.length) > limit) return undefined;
          chunks.push(chunk);
          silence.refresh();
        }
        return Buffer.concat(chunks);
      } finally {
        clearTimeout(silence);
      }
    });
  }

  async put(name: string, data: Uint8Array): Promise<void> {
    await this.ask((client) => client.send(new this.sdk.PutObjectCommand(this.upload(name, data))));
  }

  /** Some servers ignore the condition and some refuse it, so it looks first too. */
  async create(name: string, data: Uint8Array): Promise<boolean> {
    const { PutObjectCommand, HeadObjectCommand } = this.sdk;
    const outcome = (request: Promise<unknown>, ...expected: number[]): Promise<number> =>
      request.then(
        () => 200,
        (error: unknown) => (expected.includes(statusOf(error)!) ? statusOf(error)! : Promise.reject(error)),
      );
    const status = await this.ask(async (client) => {
      if ((await outcome(client.send(new HeadObjectCommand(this.locate(name))), 404)) === 200) return 412;
      return outcome(
        client.send(new PutObjectCommand({ ...this.upload(name, data), IfNoneMatch: '*' })),
        412,
        501,
      );
    });
    if (status === 501) await this.put(name, data);
    return status !== 412;
  }

  async rename(): Promise<boolean> {
    return false;
  }

  remove(name: string): Promise<void> {
    return this.ask(async (client) => {
      await client.send(new this.sdk.DeleteObjectCommand(this.locate(name))).catch((error: Error) => {
        if (error.name !== 'NoSuchKey') throw error;
      });
    });
  }

  async flush(): Promise<void> {
    // S3 answers a PUT only once it is durable.
  }

  private locate(name: string): { Bucket: string; Key: string } {
    return { Bucket: this.address.bucket, Key: this.address.prefix + name };
  }

  /** A bucket with Object Lock takes nothing without a digest, and MD5 is the one that every server knows. */
  private upload(name: string, data: Uint8Array): Sdk.PutObjectCommandInput {
    return { ...this.locate(name), Body: data, ContentMD5: createHash('md5').update(data).digest('base64') };
  }

  /** The client can follow a redirect itself, but forgets it, and so would send every upload twice. */
  private async ask<T>(work: (client: Sdk.S3Client) => Promise<T>): Promise<T> {
    try {
      const used = (this.client ??= this.connect());
      return await work(await used).catch(async (error: unknown) => {
        const region = regionIn(error);
        if (!region) throw error;
        if (this.client === used) this.client = this.connect(region);
        return work(await this.client!);
      });
    } catch (error) {
      throw explain(error, this.address.name);
    }
  }

  private async connect(bucketRegion?: string): Promise<Sdk.S3Client> {
    const settings: Sdk.S3ClientConfig = {
      credentials: findCredentials(),
      maxAttempts: 1,
      defaultsMode: 'standard',
      // The signature covers the content already, and many servers do not know the newer checksums.
      requestChecksumCalculation: 'WHEN_REQUIRED',
      responseChecksumValidation: 'WHEN_REQUIRED',
      expectContinueHeader: false,
      requestHandler: { connectionTimeout: this.timeoutMs, socketTimeout: this.timeoutMs },
    };
    const { S3Client } = this.sdk;
    const { loadSharedConfigFiles } = loadModule<typeof import('@smithy/core/config')>('@smithy/core/config');
    const { env } = process;
    const profile = (await loadSharedConfigFiles()).configFile[env.AWS_PROFILE || 'default'];
    const endpoint = env.AWS_ENDPOINT_URL_S3 || env.AWS_ENDPOINT_URL || profile?.endpoint_url;
    const region = bucketRegion || env.AWS_REGION || env.AWS_DEFAULT_REGION || profile?.region || 'us-east-1';
    return new S3Client({ ...settings, region, endpoint, forcePathStyle: endpoint !== undefined });
  }
}
