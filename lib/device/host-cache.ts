// Advice to the host about its cache. It only ever changes speed, or where a read is answered from.
import { native } from '../base/native.js';

const START_WRITEBACK = 2;
const DONT_NEED = 4;
let works = true;

/** The disk works while the next logs are built, which leaves little for the flush. That reports any error. */
export function startWriteback(fd: number, offset: number, length: number): void {
  try {
    if (works) native('syncFileRange')?.(fd, offset, length, START_WRITEBACK);
  } catch {
    works = false;
  }
}

/** Changes that are not written yet stay. */
export function dropCached(fd: number, offset: number, length: number): void {
  native('fadvise')?.(fd, offset, length, DONT_NEED);
}
