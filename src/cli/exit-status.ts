export const DONE = 0;
/** Failed, and nothing was lost. */
export const FAILED = 1;
export const USAGE = 2;
/** Done, except for entries that were listed. */
export const PARTIAL = 3;

/** Those of fsck(8), which add up. */
export const CheckerStatus = {
  CLEAN: 0,
  CORRECTED: 1,
  REBOOT: 2,
  UNCORRECTED: 4,
  OPERATIONAL: 8,
  USAGE: 16,
  CANCELLED: 32,
} as const;
