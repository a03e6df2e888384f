import { ATTRIBUTES_INO } from './attributes.js';
import { DOUBTS_INO } from './doubts.js';
import { NAMES_INO } from './snapshot-names.js';

/** The reserved inodes that lfs keeps for itself. They have no name, and do not count among a checkpoint's inodes. */
export const OWN_INODES = [ATTRIBUTES_INO, DOUBTS_INO, NAMES_INO];

export const isOwnInode = (ino: number): boolean => ino <= NAMES_INO && OWN_INODES.includes(ino);
