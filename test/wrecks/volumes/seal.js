// An aged volume after `clean --seal`, over free space that is full of older seals.
import { clean, Volume } from '../../../dist/lib/index.js';
import { FailingDisk } from '../failing-disk.js';
import { randomFrom } from '../random.js';

const at = (second) => ({ timeNs: BigInt(1_740_000_000 + second) * 1_000_000_000n });

export async function sealedVolume(aged) {
  const { size, blockSize, blocksPerSegment, syncs } = aged;
  const segmentBytes = blockSize * blocksPerSegment;
  const [image, earlier] = [Buffer.from(aged.image), Buffer.from(aged.earlier)];
  const disk = new FailingDisk(image, new Map());
  const write = disk.write.bind(disk);
  disk.write = (data, offset) => {
    // A write at the head of a segment starts a new lap.
    const head = Math.ceil(offset / segmentBytes) * segmentBytes;
    for (let start = head; start < offset + data.length; start += segmentBytes)
      image.copy(earlier, start, start, start + segmentBytes);
    write(data, offset);
  };
  const volume = Volume.open(disk, { writable: true });
  const random = randomFrom(aged.lifeSeed);
  for (let round = 0; round < 12; round++) {
    await clean(volume, { protect: 0, target: size / 6, ...at(2 * round) });
    await volume.transact((edit) => edit.writeFile('/filler', random.bytes(size / 16)), at(2 * round + 1));
    await volume.transact((edit) => edit.remove('/filler'), at(2 * round + 1));
  }
  const { unsealedSegments } = await clean(volume, { protect: 0, seal: true, ...at(100) });
  if (unsealedSegments > 0) throw new Error(`The ${aged.name} volume could not be sealed.`);
  const last = { ...syncs.at(-1), cno: volume.resolve('latest'), isSnapshot: false };
  return { ...aged, image, earlier, syncs: [...syncs, last] };
}
