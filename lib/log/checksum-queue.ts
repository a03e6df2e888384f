// Reading and summing logs is most of a scrub and of a cleaning pass, so a second thread shares it.
import { readFully } from '../base/bytes.js';
import { crc32For } from '../base/crc32.js';
import { Helper, type Ticket } from '../base/threads/helper.js';
import type { Work } from '../base/threads/protocol.js';
import { MIB } from '../base/units.js';
import type { HostPlace } from '../device/block-device.js';
import { sumOfLog } from '../format/checksum.js';
import type { Log, LogReader } from './log-reader.js';

/** With less to do than this, a thread costs more than it saves. */
const WORTHWHILE_BYTES = 64 * MIB;
/** Small logs go together, until a job has this much. */
const JOB_BYTES = 4 * MIB;
/** From a slow disk, this many jobs are loaded before they are asked for. */
const JOBS_AHEAD = 2;
/** Long enough to still be there for a cleaner's next pass. */
const IDLE_MS = 30_000;

type Job = { seed: number; logs: (HostPlace & { length: number; sum: number })[] };

/** For each log, whether its checksum holds, or null if it cannot be read. */
type Verdicts = (boolean | null)[];

export const SUMMING: Work<null, Job, Verdicts> = {
  name: 'checksum',
  isRepeatable: true,
  start() {
    crc32For(Infinity);
    return ({ seed, logs }) =>
      logs.map(({ fd, offset, length, sum }) => {
        const read = (into: Buffer, at: number): void => {
          if (readFully(fd, into, offset + at) < into.length) throw new Error('short read');
        };
        try {
          return sumOfLog(seed, length, read) === sum;
        } catch {
          return null;
        }
      });
  },
};

let spare: Helper<null, Job, Verdicts> | undefined;
let idleTimer: NodeJS.Timeout | undefined;

function keepSpare(helper: typeof spare): void {
  if (spare) return helper?.close();
  spare = helper;
  clearTimeout(idleTimer);
  idleTimer = setTimeout(() => takeSpare()?.close(), IDLE_MS).unref();
}

function takeSpare(): typeof spare {
  const helper = spare;
  spare = undefined;
  return helper;
}

/** Starts the helper, which takes a while, if that much work is likely. */
export function expectChecksums(bytes: number): void {
  if (bytes >= WORTHWHILE_BYTES && !spare) keepSpare(new Helper(SUMMING, null));
}

/**
 * Verifies logs before they are asked for. One that cannot be read from the host is read again through the device,
 * which may be lenient, or have to report the error.
 */
export class ChecksumQueue {
  private helper: typeof spare;
  /** The logs of each job. */
  private readonly batches: Log[][] = [];
  /** A job has none if one of its logs has to be read through the device. */
  private readonly tickets: (Ticket<Job, Verdicts> | undefined)[] = [];
  /** By a log's first block: its job, and its place in that. */
  private readonly places = new Map<number, [job: number, index: number]>();

  /** Nothing may write over `expected` until `close`. They should be in the order in which they will be asked for. */
  constructor(
    private readonly reader: LogReader,
    expected: readonly Log[],
  ) {
    const { batches } = this;
    let [bytes, jobStart] = [0, -Infinity];
    for (const log of expected.filter((each) => this.placeOf(each))) {
      if (bytes - jobStart >= JOB_BYTES) {
        batches.push([]);
        jobStart = bytes;
      }
      this.places.set(log.start, [batches.length - 1, batches.at(-1)!.push(log) - 1]);
      bytes += log.header.blocks * reader.geometry.blockSize;
    }
    expectChecksums(bytes);
    this.helper = takeSpare();
    this.submitUpTo(JOBS_AHEAD);
  }

  isIntact(log: Log): boolean {
    const { helper, tickets } = this;
    const [job, index] = this.places.get(log.start) ?? [-1, -1];
    if (job >= 0) this.submitUpTo(job + 1 + JOBS_AHEAD);
    const ticket = tickets[job];
    if (!helper || !ticket) return this.reader.isIntact(log);
    // Rather than wait, this thread takes the jobs that come next.
    for (let next = job; next < tickets.length && !helper.isDone(ticket); next++)
      if (tickets[next]) helper.tryHere(tickets[next]!);
    return helper.result(ticket)[index] ?? this.reader.isIntact(log);
  }

  close(): void {
    const { helper } = this;
    this.helper = undefined;
    if (!helper) return;
    for (const ticket of this.tickets.toReversed()) if (ticket) helper.cancel(ticket);
    keepSpare(helper);
  }

  private placeOf({ start, header }: Log): Job['logs'][number] | undefined {
    const { device, geometry } = this.reader;
    const length = header.blocks * geometry.blockSize;
    const place = device.onHost?.(start * geometry.blockSize, length);
    return place && { ...place, length, sum: header.dataSum };
  }

  /** Two threads that read from one disk would make it seek. So this one loads each job into the cache first. */
  private submitUpTo(end: number): void {
    const { helper, tickets, batches } = this;
    const { device, geometry } = this.reader;
    while (helper && tickets.length < batches.length && (tickets.length < end || !device.isSlow)) {
      const [batch, wasSlow] = [batches[tickets.length]!, device.isSlow];
      for (const { start, header } of wasSlow ? batch : [])
        device.advise?.('load', start * geometry.blockSize, header.blocks * geometry.blockSize);
      const logs = batch.flatMap((log) => this.placeOf(log) ?? []);
      // A device that fails a load is no longer called slow.
      const isReadable = logs.length === batch.length && device.isSlow === wasSlow;
      tickets.push(isReadable ? helper.submit({ seed: geometry.crcSeed, logs }) : undefined);
    }
  }
}
