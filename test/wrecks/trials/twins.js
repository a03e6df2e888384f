// The same wreck by other ways, which must come to the same end.
import { isDeepStrictEqual } from 'node:util';
import { fsck } from '../../../dist/lib/index.js';
import { inflict } from '../damage.js';
import { FailingDisk } from '../failing-disk.js';
import { tryFsck } from './try-fsck.js';
import { trySalvage } from './try-salvage.js';
import { superblockOffsets } from '../plain-reader.js';

/** These volumes would fit in 128 MiB, so most of their tables are also made to wait in the scratch file. */
const LITTLE_MEMORY = { memory: 128 << 20, tableBytes: 128 << 10 };

/** Where both are lost, the volume gets a random UUID. */
const withoutSuperblocks = ({ image }) => image.subarray(2048, superblockOffsets(image.length).at(-1));

/** The problems that cost something. */
async function diagnosis({ image, bad }, options) {
  const { problems } = await fsck(new FailingDisk(image, bad), { scrub: true, ...options }).catch(() => ({
    problems: [],
  }));
  return problems.filter(({ cost }) => cost);
}

/** `first` has what salvage and fsck made of it with all the memory that they wanted. Differences count against those. */
export async function tryTwins(volume, plan, scratch, snapshot, first, options) {
  const wreck = { ...inflict(volume, plan), isSlow: true };
  const followed = await diagnosis(wreck, options);
  const named = (problems, cno) =>
    new Set(problems.flatMap(({ snapshots, paths }) => (snapshots.includes(cno) ? paths : [])));
  const thorough = await diagnosis(wreck, { ...options, isThorough: true });
  for (const { cno } of volume.snapshots) {
    const known = named(followed, cno);
    // A problem lists the paths of all its checkpoints together.
    const unnamed = [...named(thorough, cno)].filter((path) => !known.has(path));
    if (unnamed.length > 0)
      first.fsck.outcome.fail('the full check names more', unnamed.slice(0, 3).join(' '), cno);
  }

  const salvage = await trySalvage(volume, wreck, scratch, snapshot, { ...options, ...LITTLE_MEMORY });
  if (!isDeepStrictEqual(salvage, first.salvage))
    first.salvage.fail('differs in little memory', 'other files');
  const { problems, disk } = await tryFsck(volume, wreck, scratch, { ...options, ...LITTLE_MEMORY });
  if (
    !isDeepStrictEqual(problems, first.fsck.problems) ||
    !withoutSuperblocks(disk).equals(withoutSuperblocks(first.fsck.disk))
  )
    first.fsck.outcome.fail('differs in little memory', 'other problems, or another image');
}
