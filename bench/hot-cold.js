// Volumes of 2 GiB on which 90% of the overwrites go to 10% of the files, and whose logs are nearly full.
import { createCipheriv } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { clean, mkfs, Volume } from '../dist/lib/index.js';
import { work } from './measure.js';

const MIB = 2 ** 20;
const FILE_BYTES = MIB / 4;
export const YESTERDAY = Math.floor(Date.now() / 1000) - 86_400;

export const VOLUMES = {
  /** 60% live, and filled once. The target is a fifth of it beyond the reserve. */
  young: { files: 4800, cycles: 0, target: 408 * MIB },
  /**
   * Rosenblum's 75% live, aged as Rohner did: written until full and cleaned until a fifth of the segments are
   * clean, over and over. It is cleaned oldest first, as nilfs_cleanerd would have left it.
   */
  aged: { files: 6144, cycles: 6, target: 304 * MIB },
};

/** Returns its path. */
export async function needVolume(name) {
  const { files, cycles, target } = VOLUMES[name];
  const path = join(work, `${name}.img`);
  if (fs.existsSync(path)) return path;
  const stream = createCipheriv('aes-128-ctr', Buffer.alloc(16), Buffer.alloc(16));
  const bytes = (length) => stream.update(Buffer.alloc(length));
  const below = (limit) => bytes(4).readUInt32LE() % limit;
  await mkfs(path, { size: 2048 * MIB });
  const volume = Volume.open(path, { writable: true });
  let [time, written] = [YESTERDAY - 7 * 86_400, 0];
  const tick = () => ({ timeNs: BigInt((time += 600)) * 1_000_000_000n });
  const next = () =>
    written < files ? written++ : below(10) < 9 ? below(Math.floor(files / 10)) * 10 : below(files);
  const edit = (transaction) => {
    for (let count = 0; count < 64; count++) transaction.writeFile(`/${next()}`, bytes(FILE_BYTES));
  };
  for (let cycle = 0; cycle <= cycles; cycle++) {
    if (cycle > 0) await clean(volume, { policy: 'timestamp', protect: 0, target, ...tick() });
    while (volume.info().freeBytes > 32 * MIB) await volume.transact(edit, tick());
  }
  volume.close();
  return path;
}
