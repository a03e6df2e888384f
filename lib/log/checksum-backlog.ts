// The memory that a ChecksumQueue shares with its thread.

/** Where the numbers of one log are in `jobs`. */
export const Job = { FD: 0, OFFSET: 1, LENGTH: 2, SUM: 3, FIELDS: 4 } as const;

/** Only the helper makes a log TAKEN, and only the main thread calls one BAD. */
export const State = { WAITING: 0, TAKEN: 1, INTACT: 2, BAD: 3, DOUBTFUL: 4 } as const;

export interface Backlog {
  seed: number;
  jobs: Float64Array;
  states: Int32Array;
}
