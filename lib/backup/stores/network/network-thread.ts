// Node's network calls are asynchronous, and reading a volume is not. So they run here, many at a time.
import { workerData } from 'node:worker_threads';
import { packError } from '../../../base/threads/protocol.js';
import type { RemoteAddress } from '../address.js';
import { type Answer, ANSWERS, type Call, type NetworkSetup, TICK_MS, TICKS } from './calls.js';
import { retrying } from './retrying.js';
import { S3Service } from './s3.js';
import { type Service, timeoutMs } from './service.js';
import { SftpService } from './sftp.js';

const { port, control } = workerData as NetworkSetup;
const services = new Map<string, Service>();

/** A program that uses the library may change its credentials between two calls. */
function serviceFor(address: RemoteAddress): Service {
  const settings = Object.entries(process.env).filter(([name]) => /^(AWS_|LFS_SSH|LFS_TIMEOUT)/.test(name));
  const key = JSON.stringify([address, settings]);
  if (!services.has(key)) {
    const timeout = timeoutMs();
    const service =
      address.kind === 's3' ? new S3Service(address, timeout) : new SftpService(address, timeout);
    services.set(key, retrying(service, timeout));
  }
  return services.get(key)!;
}

async function answer({ number, address, method, args }: Call): Promise<Answer> {
  try {
    return {
      number,
      result: await (serviceFor(address)[method] as (...given: unknown[]) => unknown)(...args),
    };
  } catch (error) {
    return { number, failure: packError(error) };
  }
}

port.on('message', async (call: Call) => {
  const message = await answer(call);
  const { result } = message;
  const isMovable = result instanceof Uint8Array && result.byteLength === result.buffer.byteLength;
  port.postMessage(message, isMovable ? [result.buffer as ArrayBuffer] : []);
  Atomics.add(control, ANSWERS, 1);
  Atomics.notify(control, ANSWERS);
});
setInterval(() => Atomics.add(control, TICKS, 1), TICK_MS);
