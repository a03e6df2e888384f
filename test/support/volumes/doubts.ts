import { LogReader, lookup, Volume } from '../../../lib';
import { BlockMap } from '../../../lib/metadata/block-map';
import { writeDoubts } from '../../../lib/volume/doubts';

export async function changing(image, work) {
  const volume = Volume.open(image, { writable: true });
  try {
    return await work(volume);
  } finally {
    volume.close();
  }
}

/** Stores doubts as a repair would. `states` is by path, and each holds from checkpoint `from` on. */
export function storeDoubts(volume, states, { logs = [], from = 1 } = {}) {
  return volume.transact(({ checkpoint: recorded, namespace: { writer } }) => {
    const doubts = Object.entries(states).map(([path, state]) => {
      const { ino, generation, size } = lookup(volume.root(), path).inode;
      return { ino, state, from, until: Infinity, recorded, generation, size };
    });
    writeDoubts(writer, { doubts, logs });
  });
}

export const doubtOf = (volume, path, ref = 'latest') => lookup(volume.root(ref), path).doubt();

/** The virtual number and the address of a file's first block, and the segment and log that hold it. */
export function firstBlockOf(volume, path, ref = 'latest') {
  const { space, geometry } = volume.metadata;
  const pointer = new BlockMap(lookup(volume.root(ref), path).inode.map, space).lookup(0);
  const address = space.locate(pointer);
  const segment = geometry.segmentOf(address);
  const logs = [...new LogReader(volume.device, geometry).logsOf(segment)];
  return { pointer, address, segment, log: logs.findLast(({ start }) => start <= address) };
}
