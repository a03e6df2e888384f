// A seal has a checksum for each block, so the dead blocks of its log need not be read.
import { readBuffer } from '../base/bytes.js';
import { MIB } from '../base/units.js';
import { attemptRead } from '../device/block-device.js';
import type { Log } from '../log/log-reader.js';
import type { VolumeState } from '../volume/state.js';

/** A judge, and the device that it judges. */
export type Judged = Pick<VolumeState, 'device' | 'integrity' | 'geometry'>;

interface Stretch {
  address: number;
  count: number;
}

/** Small enough to be summed while the processor still has it cached. */
const READ_BYTES = MIB / 4;
let scratch: Buffer | undefined;

function joinNeighbours(stretches: readonly Stretch[]): Stretch[] {
  const joined: Stretch[] = [];
  for (const { address, count } of stretches) {
    const last = joined.at(-1);
    if (last && last.address + last.count === address) last.count += count;
    else joined.push({ address, count });
  }
  return joined;
}

function isRight({ device, integrity, geometry: { blockSize } }: Judged, stretch: Stretch): boolean {
  const end = stretch.address + stretch.count;
  for (let address = stretch.address; address < end; address += READ_BYTES / blockSize) {
    const data = (scratch ??= readBuffer(READ_BYTES)).subarray(0, (end - address) * blockSize);
    device.read(data, address * blockSize);
    if (!integrity.checkBlocks(data, address)) return false;
  }
  return true;
}

/** Whether these blocks of `log`, and the summary that names their owners, are as they were written. False proves nothing. */
export function sealVouchesFor(state: Judged, log: Log, stretches: readonly Stretch[]): boolean {
  const { integrity } = state;
  if (!integrity.covers(log.start) || !integrity.reader.summaryIsIntact(log)) return false;
  return attemptRead(() => joinNeighbours(stretches).every((stretch) => isRight(state, stretch))) === true;
}
