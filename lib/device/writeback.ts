import { native } from '../base/native.js';

const START_WRITEBACK = 2;
let works = true;

/** The disk works while the next logs are built, which leaves little for the flush. That reports any error. */
export function startWriteback(fd: number, offset: number, length: number): void {
  try {
    if (works) native('syncFileRange')?.(fd, offset, length, START_WRITEBACK);
  } catch {
    works = false;
  }
}
