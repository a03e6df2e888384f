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
  private readonly tickets: Ticket<Job, Verdicts>[] = [];
  /** By a log's first block: its job, and its place in that. */
  private readonly places = new Map<number, [job: number, index: number]>();
  /** The jobs from this one on have been seen to. */
  private untried: number;

  /** Nothing may write over `expected` until `close`. */
  constructor(
    private readonly reader: LogReader,
    expected: readonly Log[],
  ) {
    const { blockSize, crcSeed: seed } = reader.geometry;
    const jobs: Job[] = [];
    let [bytes, jobStart] = [0, -Infinity];
    for (const { start, header } of expected) {
      const length = header.blocks * blockSize;
      const place = reader.device.onHost?.(start * blockSize, length);
      if (!place) continue;
      if (bytes - jobStart >= JOB_BYTES) {
        jobs.push({ seed, logs: [] });
        jobStart = bytes;
      }
      this.places.set(start, [
        jobs.length - 1,
        jobs.at(-1)!.logs.push({ ...place, length, sum: header.dataSum }) - 1,
      ]);
      bytes += length;
    }
    expectChecksums(bytes);
    const helper = (this.helper = takeSpare());
    if (helper) this.tickets = jobs.map((job) => helper.submit(job));
    this.untried = this.tickets.length;
  }

  isIntact(log: Log): boolean {
    const { helper, tickets } = this;
    const place = this.places.get(log.start);
    if (!helper || !place) return this.reader.isIntact(log);
    const [job, index] = place;
    helper.tryHere(tickets[job]!);
    // Rather than wait, work from the far end, which leaves the helper's reading in one piece.
    while (this.untried > job && !helper.isDone(tickets[job]!)) helper.tryHere(tickets[--this.untried]!);
    return helper.result(tickets[job]!)[index] ?? this.reader.isIntact(log);
  }

  close(): void {
    const { helper } = this;
    this.helper = undefined;
    if (!helper) return;
    for (const ticket of this.tickets.toReversed()) helper.cancel(ticket);
    keepSpare(helper);
  }
}
