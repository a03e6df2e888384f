// Linux writes each checkpoint's blocks of a file in order. So where it wrote at random, pieces that lie apart in the
// file are still neighbours on disk, and one call reads them. That is mostly waiting for memory, which two cores do faster.
// The second saves a seventh of an unverified `cat` of a million such blocks, and nothing where they are verified.
import { readvSync } from 'node:fs';
import { Helper } from '../base/threads/helper.js';
import type { Work } from '../base/threads/protocol.js';
import type { BlockDevice } from './block-device.js';

/** The most that one call of preadv takes. */
const MAX_PARTS = 1024;
/** Starting the helper takes about as long as reading this many pieces. */
const WORTHWHILE_PIECES = 20_000;

/** Bytes of a device, and where in a buffer they are wanted. */
export interface Piece {
  offset: number;
  at: number;
  length: number;
}

/** `rows` has three numbers for each piece, in order of their offsets on the host. */
type Job = { fd: number; into: Uint8Array; rows: Float64Array };

function readRows({ fd, into, rows }: Job): boolean {
  try {
    for (let row = 0; row < rows.length;) {
      const parts: Uint8Array[] = [];
      const start = rows[row]!;
      let end = start;
      for (; rows[row] === end && parts.length < MAX_PARTS; row += 3) {
        parts.push(into.subarray(rows[row + 1], rows[row + 1]! + rows[row + 2]!));
        end += rows[row + 2]!;
      }
      if (readvSync(fd, parts, start) < end - start) return false;
    }
    return true;
  } catch {
    return false;
  }
}

export const READING: Work<null, Job, boolean> = { name: 'read', isRepeatable: true, start: () => readRows };

let helper: Helper<null, Job, boolean> | undefined;
let piecesRead = 0;

/**
 * Reads straight from the host, and shares the work if `into` is shared memory. If that returns false, the pieces have to
 * be read through the device, which knows what to make of an error.
 */
export function readScattered(device: BlockDevice, into: Buffer, pieces: Piece[]): boolean {
  const rows = new Float64Array(3 * pieces.length);
  let fd = -1;
  let row = 0;
  for (const { offset, at, length } of pieces.sort((left, right) => left.offset - right.offset)) {
    const place = device.onHost?.(offset, length);
    if (!place || (row > 0 && place.fd !== fd)) return false;
    fd = place.fd;
    rows[row++] = place.offset;
    rows[row++] = at;
    rows[row++] = length;
  }
  const view = new Uint8Array(into.buffer, into.byteOffset, into.length);
  const isShared = into.buffer instanceof SharedArrayBuffer;
  if (isShared) piecesRead += pieces.length;
  if (piecesRead > WORTHWHILE_PIECES) helper ??= new Helper(READING, null);
  if (!isShared || !helper?.isReady) return readRows({ fd, into: view, rows });
  const half = 3 * (pieces.length >> 1);
  const ticket = helper.submit({ fd, into: view, rows: rows.slice(half) });
  const isRead = readRows({ fd, into: view, rows: rows.subarray(0, half) });
  helper.tryHere(ticket);
  return helper.result(ticket) && isRead;
}
