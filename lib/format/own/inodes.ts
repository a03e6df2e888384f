import { DOUBTS_INO } from './doubts.js';
import { NAMES_INO } from './snapshot-names.js';

/** The reserved inodes that lfs keeps for itself. They have no name, and do not count among a checkpoint's inodes. */
export const OWN_INODES = [DOUBTS_INO, NAMES_INO];

export const isOwnInode = (ino: number): boolean => ino === DOUBTS_INO || ino === NAMES_INO;
