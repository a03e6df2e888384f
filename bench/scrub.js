// What a scrub and its outside seals cost.
import fs from 'node:fs';
import { join } from 'node:path';
import { sumLog, SUMMARY_MAGIC, SummaryHeader } from '../dist/lib/format/summary.js';
import { SEGMENT_DIRTY } from '../dist/lib/format/records.js';
import { mkfs, Volume } from '../dist/lib/index.js';
import { CheckpointWriter } from '../dist/lib/volume/write/checkpoint-writer.js';
import { scattered } from './large/volumes.js';
import { LFS, race, sh, timed, work } from './measure.js';

const MIB = 2 ** 20;
const scrub = (image) => `${LFS} scrub ${image} --seals seals`;

function treeVolume() {
  sh(`rm -f new.img; ${LFS} mkfs -q new.img --no-seal --from tree --size 2G`);
  return 'new.img';
}

function spaceOfSeals(image, peer) {
  const { usedBytes } = JSON.parse(sh(`rm -rf seals; ${scrub(image)} --json`));
  const taken = parseInt(sh('du -sB1 seals'));
  const format = (bytes) => `${(bytes / MIB).toFixed(1)} MiB`;
  return { peer, ours: format(taken), theirs: format(usedBytes), ratio: (100 * taken) / usedBytes };
}

/** Both sides read from the disk, and ours also flushes its seals. */
function raceSealing(image, peer) {
  const { usedBytes } = JSON.parse(sh(`${LFS} scrub ${image} --json`));
  const result = race({
    before: `rm -rf seals; dd if=${image} iflag=nocache count=0 status=none`,
    ours: `sh -c '${scrub(image)} && sync -f seals'`,
    theirs: `dd if=${image} of=/dev/null bs=1M count=${Math.ceil(usedBytes / MIB)} status=none`,
    rounds: 5,
  });
  return { ...result, peer };
}

/**
 * All but a few of its 131,072 segments are in use. No host here holds that much, so each has one log of zeros, which is a hole in
 * the image. One log in 128 fills its segment, and the others have 64 blocks. A scrub's memory goes by the number of segments.
 */
async function terabyteVolume() {
  const path = join(work, 'terabyte.img');
  fs.rmSync(path, { force: true });
  await mkfs(path, { size: 2 ** 40, seal: false });
  const volume = Volume.open(path, { writable: true });
  await volume.transact((transaction) => transaction.writeFile('/file', Buffer.alloc(20 * MIB, 1)));
  await volume.rewrite((state) => {
    const { geometry, device } = state;
    const { blockSize, blocksPerSegment, crcSeed } = geometry;
    const summaryOf = (blocks) => {
      const header = {
        magic: SUMMARY_MAGIC,
        headerBytes: SummaryHeader.size,
        summaryBytes: SummaryHeader.size,
        blocks,
      };
      const log = SummaryHeader.encode(header, Buffer.alloc(blocks * blockSize));
      sumLog(log, crcSeed);
      return { blocks, summary: log.subarray(0, blockSize) };
    };
    const [full, short] = [summaryOf(blocksPerSegment), summaryOf(64)];
    const writer = new CheckpointWriter(state.origin(), { reserve: 'all' });
    for (let segment = 64; segment < geometry.segments; segment++) {
      const { blocks, summary } = segment % 128 === 0 ? full : short;
      device.write(summary, segment * geometry.segmentSize);
      writer.metadata.sufile.update(segment, { blocks, modified: 1, flags: SEGMENT_DIRTY });
    }
    writer.commit();
  });
  volume.close();
  return path;
}

export const jobs = {
  'outside-space': {
    needsTree: true,
    limit: 1.5,
    run: async () => [
      spaceOfSeals(treeVolume(), '1% of the Linux tree'),
      spaceOfSeals(await scattered('nilfs2'), '1% of a file written at random'),
    ],
  },
  // One thread seals about 2 GB/s: a third goes to checksums, a quarter to parity, and the rest to summaries and to writing the seals.
  'outside-sealing': {
    needsTree: true,
    limit: 1.5,
    run: async () => [
      raceSealing(treeVolume(), 'dd, the Linux tree'),
      raceSealing(await scattered('nilfs2'), 'dd, a file written at random'),
    ],
  },
  'scrub-memory': {
    peer: '256 MiB',
    limit: 1,
    async run() {
      const image = await terabyteVolume();
      sh('rm -rf seals');
      // The first scrub seals it, and the second reads the seals.
      const peakMiB = Math.max(timed(scrub(image)).peakMiB, timed(scrub(image)).peakMiB);
      sh(`rm -rf seals ${image}`);
      return { ours: `${peakMiB.toFixed(0)} MiB`, theirs: '', ratio: peakMiB / 256, peakMiB };
    },
  },
};
