// The memory that a FileDevice shares with its writer thread.
import { shared } from '../base/thread.js';
import { MIB } from '../base/units.js';

export const SLOTS = 8;
export const SLOT_BYTES = 2 * MIB;

/** Indexes into `control`. QUEUED and DONE count slots, and ERRNO is that of the first failed write. */
export const Control = { READY: 0, QUEUED: 1, DONE: 2, ERRNO: 3 } as const;

export interface WriteRing {
  fd: number;
  control: Int32Array;
  offsets: Float64Array;
  /** A length of 0 tells the thread to end. */
  lengths: Int32Array;
  data: Uint8Array;
}

export function makeRing(fd: number): WriteRing {
  return {
    fd,
    control: shared(Int32Array, 4),
    offsets: shared(Float64Array, SLOTS),
    lengths: shared(Int32Array, SLOTS),
    data: shared(Uint8Array, SLOTS * SLOT_BYTES),
  };
}
