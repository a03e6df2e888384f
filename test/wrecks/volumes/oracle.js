// What an aged volume must hold, by the workload's model, and where on the undamaged image that lies.
import { isDeepStrictEqual } from 'node:util';
import { agedVolume } from './age.js';
import { scrubbed } from './outside-seals.js';
import { PlainReader, treeOf } from '../plain-reader.js';
import { sealedVolume } from './seal.js';

/**
 * Adds `newest` and `snapshots`, whose `files` say where each path's blocks are, and the `logs` in their order. If outside
 * seals are asked for, `seals` is their directory.
 */
export async function knownVolume(name, settings) {
  const aged = await agedVolume(name, settings);
  const volume = settings.isSealed ? await sealedVolume(aged) : aged;
  const reader = new PlainReader(volume.image);
  const locate = (sync) => {
    const files = reader.files(sync.cno);
    if (!isDeepStrictEqual(treeOf(files), sync.tree))
      throw new Error(`Checkpoint ${sync.cno} of the undamaged ${name} volume differs from the model.`);
    reader.checkpoint(sync.cno);
    return { ...sync, files, record: [...reader.needed] };
  };
  const logs = [...reader.logs()].sort((left, right) => left.sequence - right.sequence);
  if (logs.at(-1).sequence < 1.5 * reader.segments)
    throw new Error(`The log of the ${name} volume has not wrapped.`);
  return {
    ...volume,
    logs,
    seals: settings.outsideSeals && (await scrubbed(volume, settings.scratch)),
    firstBlock: reader.firstBlock,
    newest: locate(volume.syncs.at(-1)),
    snapshots: volume.syncs.filter(({ isSnapshot }) => isSnapshot).map(locate),
  };
}
