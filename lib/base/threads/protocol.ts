// What a Helper and its thread agree on. Jobs and results travel as messages; who does which job is settled in shared memory.
import type { MessagePort } from 'node:worker_threads';
import { type ErrorCode, isSystemError, LfsError, systemError } from '../errors.js';

/** One kind of job, which either thread can do. Its setup, jobs and results must be plain data or shared memory. */
export interface Work<Setup, Job, Result> {
  /** The module NAME-thread.ts calls `serve` with this. */
  name: string;
  /** Whether a job that a dying thread may have half done can simply be done again. */
  isRepeatable: boolean;
  start(setup: Setup): (job: Job) => Result;
}

/** Indexes into `control`. SENT counts jobs, and NEWS whatever the owner may be waiting for. */
export const Control = { PHASE: 0, SENT: 1, NEWS: 2, THREAD_ID: 3, IS_CLOSED: 4, LENGTH: 5 } as const;
export const Phase = { STARTING: 0, READY: 1, ENDED: 2 } as const;
/** Each job has a claim, which goes to whichever thread changes it first. */
export const Claim = { OPEN: 0, HELPER: 1, OWNER: 2 } as const;
export const CLAIMS_PER_PAGE = 1024;

export interface ThreadData<Setup> {
  setup: Setup;
  control: Int32Array;
  port: MessagePort;
  gate: Int32Array;
  flags: readonly string[];
}

/** Jobs are numbered in the order of sending. The first of each page of claims brings that page. */
export type JobMessage<Job> = [job: Job, claims?: Int32Array];

export type Failure = { errno: number } | { code?: ErrorCode; message: string; hint?: string };
export type ResultMessage<Result> = [number: number, result: Result | undefined, failure?: Failure];

export function packError(error: unknown): Failure {
  if (isSystemError(error)) return { errno: error.errno };
  if (error instanceof LfsError) return { code: error.code, message: error.message, hint: error.hint };
  return { message: error instanceof Error ? error.message : String(error) };
}

export function unpackError(failure: Failure): Error {
  if ('errno' in failure) return systemError(failure.errno);
  return failure.code
    ? new LfsError(failure.code, failure.message, failure.hint)
    : new Error(failure.message);
}

export function shared<View>(
  View: { new (buffer: SharedArrayBuffer): View; BYTES_PER_ELEMENT: number },
  length: number,
): View {
  return new View(new SharedArrayBuffer(length * View.BYTES_PER_ELEMENT));
}
