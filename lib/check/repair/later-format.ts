// An ext4 that has lost its first superblock shows no signature, and the logs of a volume that it replaced may still be there.
// To revive that volume would destroy what e2fsck could have mended.
import { LfsError, UNCHANGED } from '../../base/errors.js';
import type { BlockDevice } from '../../device/block-device.js';
import { probeOf } from '../../device/probe.js';
import { Struct, u16, u32 } from '../../format/struct.js';
import { readSuperblocks } from '../../log/superblocks.js';

const EXT_MAGIC = 0xef53;
const ExtSuperblock = new Struct(512, { magic: u16(0x38), group: u16(0x5a), created: u32(0x108) });

/** The first block of group 1, which holds a spare superblock, for each usual size of block. */
const SPARES = [
  { blockSize: 1024, block: 8193 },
  { blockSize: 2048, block: 16384 },
  { blockSize: 4096, block: 32768 },
];

/** `written` is when the volume was last written, in seconds. An older ext4 is only what the volume replaced. */
export function refuseIfFormattedSince(device: BlockDevice, written: number): void {
  if (!readSuperblocks(device)[0].fault) return;
  const probe = probeOf(device);
  for (const { blockSize, block } of SPARES) {
    const offset = blockSize * block;
    const raw = offset + ExtSuperblock.size <= device.size && probe(offset, ExtSuperblock.size);
    if (!raw) continue;
    const { magic, group, created } = ExtSuperblock.decode(raw);
    if (magic !== EXT_MAGIC || group !== 1 || created < written) continue;
    throw new LfsError(
      'not-a-volume',
      `${device.name} was formatted as ext4 (or ext2, ext3) after this volume was last written, so it is not repaired`,
      `\`e2fsck -b ${block}\` repairs that file system. \`lfs salvage\` copies out what is left of the volume.`,
    ).withOutcome(UNCHANGED);
  }
}
