// The memory that a FileDevice shares with its writer thread.
import { shared } from '../../base/threads/thread.js';
import { MIB } from '../../base/units.js';

/** One is filled while one is written, and the third evens out their pace. */
export const SLOTS = 3;
/** The largest log, and the room that its summary may take. */
export const SLOT_BYTES = 8.5 * MIB;

/** Indexes into `control`. QUEUED and DONE count writes, and ERRNO is that of the first that failed. */
export const Control = { READY: 0, QUEUED: 1, DONE: 2, ERRNO: 3 } as const;

export interface WriteRing {
  fd: number;
  /** An opening that passes by the host's cache, where that pays. */
  directFd?: number;
  control: Int32Array;
  /** For each write in the queue: where it is in `data`, and where it goes. */
  starts: Int32Array;
  offsets: Float64Array;
  /** A length of 0 tells the thread to end. */
  lengths: Int32Array;
  data: SharedArrayBuffer;
}

export function makeRing(fd: number, directFd?: number): WriteRing {
  return {
    fd,
    directFd,
    control: shared(Int32Array, 4),
    starts: shared(Int32Array, SLOTS),
    offsets: shared(Float64Array, SLOTS),
    lengths: shared(Int32Array, SLOTS),
    // V8 gives whole pages to a buffer that could grow, and direct writes must start on one.
    data: new SharedArrayBuffer(SLOTS * SLOT_BYTES, { maxByteLength: SLOTS * SLOT_BYTES }),
  };
}
