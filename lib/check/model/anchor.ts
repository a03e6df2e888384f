import type { SuperRoot } from '../../format/super-root.js';
import type { Log } from '../../log/log-reader.js';

/** The super root from which everything else is read. */
export interface Anchor {
  superRoot: SuperRoot;
  /** The checkpoint that the log and the superblock claim. The cpfile has the last word. */
  claimed: number[];
  /** The last log that counts. Undefined if all do. */
  horizon: Log | undefined;
  /** The log that holds `superRoot`, if that is the horizon and the kernel would accept it. */
  head?: Log;
  /** The super root is older than the horizon, or made up, so what it points at may be out of date. */
  isStale: boolean;
  /** The log breaks off, and no superblock says how far it went. */
  isOpenEnded?: boolean;
  /** A last log whose checksum is bad for no reason that its summary or super root shows. */
  suspect?: Log;
}
