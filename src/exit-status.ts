export const DONE = 0;
/** Failed, and nothing was lost. */
export const FAILED = 1;
export const USAGE = 2;
/** Done, except for entries that were listed. */
export const PARTIAL = 3;
