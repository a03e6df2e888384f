// One volume of a disk, shown as it would be if nothing had been put over its superblocks.
import { LfsError } from '../../base/errors.js';
import type { BlockDevice, HostPlace } from '../../device/block-device.js';
import type { LenientDevice } from '../../device/lenient-device.js';
import { WindowDevice } from '../../device/window-device.js';
import { Geometry } from '../../format/geometry.js';
import { PRIMARY_OFFSET, secondaryOffset, Superblock } from '../../format/superblock.js';

export interface VolumePlace {
  start: number;
  primary: Buffer;
  spare: Buffer;
}

export class VolumeView extends WindowDevice {
  private readonly patches: [offset: number, raw: Buffer][];

  /** Sectors that `searched` could not read fail here too, without another try. */
  constructor(
    disk: BlockDevice,
    { start, primary, spare }: VolumePlace,
    private readonly searched?: LenientDevice,
  ) {
    const fields = Superblock.decode(primary);
    const { totalBytes } = new Geometry(fields);
    const size = Math.min(Math.max(fields.deviceSize, totalBytes), disk.size - start);
    super(disk, start, size, start > 0 ? `${disk.name} at offset ${start}` : disk.name);
    this.patches = [[PRIMARY_OFFSET, primary]];
    if (secondaryOffset(size) >= totalBytes) this.patches.push([secondaryOffset(size), spare]);
  }

  override read(into: Buffer, offset: number): void {
    const patches = this.patchesIn(offset, into.length);
    const isCovered = patches.some(([at, raw]) => at <= offset && offset + into.length <= at + raw.length);
    if (!isCovered) {
      if (this.searched?.lacks(this.start + offset, into.length))
        throw new LfsError(
          'io',
          `cannot read ${this.name} at byte ${offset}`,
          'Check the disk and the system log.',
        );
      super.read(into, offset);
    }
    for (const [at, raw] of patches) raw.copy(into, Math.max(0, at - offset), Math.max(0, offset - at));
  }

  override write(): void {
    throw new LfsError(
      'unsupported',
      `${this.name} is open only for salvage`,
      'Copy its files to a new volume.',
    );
  }

  override onHost(offset: number, length: number): HostPlace | undefined {
    const isPlain =
      this.patchesIn(offset, length).length === 0 && !this.searched?.lacks(this.start + offset, length);
    return isPlain ? super.onHost(offset, length) : undefined;
  }

  private patchesIn(offset: number, length: number): [number, Buffer][] {
    return this.patches.filter(([at, raw]) => at < offset + length && offset < at + raw.length);
  }
}
