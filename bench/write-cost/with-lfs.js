// lfs writes the commits, and cleans after each.
import fs from 'node:fs';
import { clean, LogReader, Volume } from '../../dist/lib/index.js';
import { logEnd } from '../../dist/lib/log/log-reader.js';
import { Tally } from './tally.js';
import * as workload from './workload.js';

const { at, BLOCK_BYTES, FREE_SEGMENTS, freshContent, pathOf, SEGMENT_BLOCKS } = workload;

/** Only blocks are counted, so the image may as well be in memory, which is quicker. */
const deviceOver = (name, bytes, onWrite) => ({
  name,
  size: bytes.length,
  read: (into, offset) => void bytes.copy(into, 0, offset),
  write(data, offset) {
    data.copy(bytes, offset);
    onWrite(offset);
  },
  flush() {},
  close: () => fs.writeFileSync(name, bytes),
});

/** How far the log has come since mkfs, in blocks. */
function positionOf({ onDisk: { head, geometry } }) {
  const segment = geometry.segmentOf(head.log.start);
  return (head.log.header.sequence - segment) * SEGMENT_BLOCKS + logEnd(head.log);
}

/** `steps` has the blocks that each commit, and the cleaning after it, added to the log. `tally` is of the second half. */
export async function runLfs(image, commits, { policy, secondsPerCommit = workload.SECONDS_PER_COMMIT }) {
  let tally = new Tally();
  const device = deviceOver(image, fs.readFileSync(image), (offset) => {
    const log = offset % BLOCK_BYTES === 0 && reader.logAt(offset / BLOCK_BYTES);
    if (log) tally.add(reader, log);
  });
  const volume = Volume.open(device, { writable: true });
  const reader = new LogReader(device, volume.metadata.geometry);
  const target = FREE_SEGMENTS * SEGMENT_BLOCKS * BLOCK_BYTES;
  const steps = [];
  let time = Math.ceil(Date.now() / 1000);
  for (const files of commits) {
    if (steps.length === Math.floor(commits.length / 2)) tally = new Tally();
    const now = at((time += secondsPerCommit));
    const start = positionOf(volume);
    await volume.transact(
      (edit) => files.forEach((file) => edit.writeFile(pathOf(file), freshContent())),
      now,
    );
    const committed = positionOf(volume);
    if (volume.info().freeBytes < target) await clean(volume, { policy, protect: 0, target, ...now });
    const { cleanSegments } = volume.info();
    steps.push({ byCommit: committed - start, byCleaner: positionOf(volume) - committed, cleanSegments });
  }
  volume.close();
  return { steps, tally };
}
