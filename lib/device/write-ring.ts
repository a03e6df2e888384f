// The memory that a FileDevice shares with its writer thread.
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
    control: new Int32Array(new SharedArrayBuffer(16)),
    offsets: new Float64Array(new SharedArrayBuffer(8 * SLOTS)),
    lengths: new Int32Array(new SharedArrayBuffer(4 * SLOTS)),
    data: new Uint8Array(new SharedArrayBuffer(SLOTS * SLOT_BYTES)),
  };
}
