// An unclean volume, as fsck and salvage see it.
import { attempt, LfsError } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import type { Defects } from '../device/defects.js';
import { LenientDevice } from '../device/lenient-device.js';
import { MemoryDevice } from '../device/memory-device.js';
import { completedDataSyncs } from '../log/follow.js';
import { VolumeState } from '../volume/state.js';
import { hasSyncOfDeletedFile, planRecovery, type RecoveryReport, rollForward } from '../volume/write/recovery.js';
import { SummaryIndex } from './model/summary-index.js';
import { headPastBreak } from './passes/2-log.js';

interface Recovered {
  device: BlockDevice;
  recovery: RecoveryReport | null;
  /** Why fdatasync blocks cannot be rolled forward. */
  obstacle?: string;
  stopsKernel?: boolean;
}

/** An unclean volume as it would be after recovery, with the device untouched. */
export function recoverInMemory(device: BlockDevice, defects: Defects): Recovered {
  const overlay = new MemoryDevice(new LenientDevice(device, defects));
  const state = attempt(() => VolumeState.load(overlay));
  // Recovery would write both superblocks, and so hide what is wrong with them.
  if (state instanceof LfsError || state.clean || state.lostState) return { device, recovery: null };
  // And it would bury the checkpoints that lie beyond damage.
  if (headPastBreak(new SummaryIndex(state.reader), state.head.log)) return { device, recovery: null };
  const syncs = completedDataSyncs(state.head.trailing).length > 0;
  const recovered = attempt((): Recovered => {
    const foreseen = { recovery: planRecovery(state), stopsKernel: hasSyncOfDeletedFile(state) };
    rollForward(state);
    return { device: overlay, ...foreseen };
  });
  if (!(recovered instanceof LfsError)) return recovered;
  return { device, recovery: null, obstacle: syncs ? recovered.message : undefined };
}

