// The outside seals of an aged volume, as a scrub leaves them, and in the states in which they must not be believed.
import fs from 'node:fs';
import { join } from 'node:path';
import { checksum } from '../../../dist/lib/format/checksum.js';
import { SummaryHeader, summarySum } from '../../../dist/lib/format/summary.js';
import { Volume } from '../../../dist/lib/index.js';
import { SealDirectory } from '../../../dist/lib/outside-seals/directory.js';
import { SegmentImage } from '../../../dist/lib/outside-seals/segment-image.js';
import { scrub } from '../../../dist/lib/scrub/scrub.js';
import { FailingDisk } from '../failing-disk.js';
import { randomFrom } from '../random.js';

const diskOf = (image) => new FailingDisk(image, new Map());

/** Returns the directory of seals. */
export async function scrubbed({ name, image }, scratch) {
  const [file, seals] = [join(scratch, 'scrubbed.img'), fs.mkdtempSync(join(scratch, 'seals-'))];
  fs.writeFileSync(file, image);
  const { result } = await scrub(file, { seals });
  fs.rmSync(file);
  if (result.hasNewRot || result.segmentsSealed === 0)
    throw new Error(`The ${name} volume could not be sealed from outside.`);
  return seals;
}

/** Seals each segment of `image` that whole logs fill, as scrubs would have while it was in use. */
function sealSegments(directory, image) {
  const { geometry } = directory;
  const memory = new SegmentImage(geometry);
  for (let segment = 0; segment < geometry.segments; segment++) {
    const blocks = geometry.segmentEnd(segment) - geometry.segmentStart(segment);
    // Linux leaves the last block of a segment unused if no log fits there.
    for (const written of [blocks, blocks - 1]) {
      const logs = memory.load(diskOf(image), segment, written).intactLogs();
      if (logs) directory.store(memory.seal(logs));
    }
  }
}

/** A copy that parted from the volume at some log. It then wrote the same logs a second later, with one other bit in each. */
function otherHistory({ image: original, logs, blockSize }, { crcSeed }, random) {
  const image = Buffer.from(original);
  const { fields } = SummaryHeader;
  for (const { start, blocks } of logs.slice(random.below(logs.length))) {
    const log = image.subarray(start * blockSize, (start + blocks) * blockSize);
    const { created, summaryBytes } = SummaryHeader.decode(log);
    const firstByte = Math.ceil(summaryBytes / blockSize) * blockSize;
    log[firstByte + random.below(log.length - firstByte)] ^= 1;
    fields.created.set(log, 0, created + 1);
    fields.summarySum.set(log, 0, summarySum(log.subarray(0, summaryBytes), crcSeed));
    fields.dataSum.set(log, 0, checksum(crcSeed, log.subarray(fields.dataSum.size)));
  }
  return image;
}

function rewriteSeals(directory, change) {
  for (const path of directory.all().map((name) => directory.pathOf(name)))
    fs.writeFileSync(path, change(fs.readFileSync(path)));
}

function removeSeals(directory, names = directory.all()) {
  for (const name of names) directory.remove(name);
}

/** Each changes a `directory` that has the seals of the `volume`. */
const HARMS = {
  /** The last scrub was up to a lap ago, so later segments have only the seals of their previous use. */
  stale(directory, { earlier }, random) {
    const names = directory.all();
    removeSeals(directory, names.slice(random.below(names.length)));
    sealSegments(directory, earlier);
  },

  damaged: (directory, _, random) =>
    rewriteSeals(directory, (data) => {
      // Chance alone would seldom hit the tables, which are small beside the parity.
      const at = random.scale(1, data.length) - 1;
      random.bytes(random.scale(1, data.length)).copy(data, at);
      return data;
    }),

  'cut short': (directory, _, random) =>
    rewriteSeals(directory, (data) => data.subarray(0, random.scale(1, data.length) - 1)),

  'of another history'(directory, volume, random) {
    removeSeals(directory);
    sealSegments(directory, otherHistory(volume, directory.geometry, random));
  },

  /** It has the same logs in the same places, and its files have been put where ours would be. */
  'of another volume'(directory, volume, random) {
    const { root, geometry, path } = directory;
    removeSeals(directory);
    const otherGeometry = Object.create(geometry, { crcSeed: { value: (geometry.crcSeed ^ 1) >>> 0 } });
    const other = new SealDirectory(root, otherGeometry);
    sealSegments(other, otherHistory(volume, otherGeometry, random));
    fs.cpSync(other.path, path, { recursive: true });
  },
};

/** A copy of the volume's seals that has come to harm. The harms take turns by `index`. */
export function harmedSeals(volume, index, seed, scratch) {
  const seals = join(scratch, 'harmed-seals');
  fs.rmSync(seals, { recursive: true, force: true });
  fs.cpSync(volume.seals, seals, { recursive: true });
  const [harm, inflict] = Object.entries(HARMS)[index % Object.keys(HARMS).length];
  const { geometry } = Volume.open(diskOf(volume.image)).metadata;
  inflict(new SealDirectory(seals, geometry), volume, randomFrom(`seals ${seed}`));
  return { seals, harm };
}
