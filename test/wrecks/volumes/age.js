// Has Linux live out a workload on a new volume, and keeps the result for later runs.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { join } from 'node:path';
import { runInGuest } from '../guest.js';
import { planLife } from './workload.js';
import { freeze, frozenPath, thaw } from './frozen.js';

const MIB = 1 << 20;
/** The least that NILFS2 keeps back, which is what these small volumes get. */
const MIN_RESERVED = 8;

export const SHAPES = {
  small: { size: 32 * MIB, blockSize: 4096, blocksPerSegment: 64 },
  fine: { size: 32 * MIB, blockSize: 1024, blocksPerSegment: 256 },
  wide: { size: 64 * MIB, blockSize: 4096, blocksPerSegment: 512 },
};

async function age({ size, blockSize, blocksPerSegment }, rounds, directory, qemuKernel) {
  const segmentBytes = blockSize * blocksPerSegment;
  const share = (part) => Math.ceil((size / segmentBytes) * part);
  const put = (name, content) => fs.writeFileSync(join(directory, name), content);
  for (const name of ['aged.img', 'earlier.img']) {
    put(name, '');
    fs.truncateSync(join(directory, name), size);
  }
  put(
    'life.json',
    JSON.stringify({
      segmentBytes,
      cleanBelow: MIN_RESERVED + share(0.12),
      cleanUntil: MIN_RESERVED + share(0.25),
      rounds: rounds.map(({ steps, isSnapshot }) => [steps, isSnapshot]),
    }),
  );
  // The cleaner pauses by itself at the goal, so that where it stops does not depend on timing.
  const { read, console } = await runInGuest(
    [join(directory, 'aged.img')],
    directory,
    `date -s @1700000000 >/dev/null
    sed -E 's/^(min|max)_clean_segments .*/\\1_clean_segments ${share(0.25)}/' $GUEST/cleanerd.conf >cleanerd.conf
    mkfs.nilfs2 -q -K -b ${blockSize} -B ${blocksPerSegment} $DEV
    attach
    rm -f $MNT/.nilfs
    python3 -IS '${join(import.meta.dirname, 'live.py')}' $DEV $MNT
    detach`,
    qemuKernel,
  );
  if (read('status') !== '0\n')
    throw new Error(`Ageing failed:\n${read('output')}${read('kernel-log') ?? console}`);
}

/** Under the default seed a frozen volume is used, and one that is missing is made. */
async function make(name, seed, directory, qemuKernel) {
  const shape = SHAPES[name];
  const { rounds, written } = planLife(`${seed} ${name}`, shape.size);
  fs.writeFileSync(join(directory, 'written'), Buffer.concat(written));
  const isFrozen = seed === '' && fs.existsSync(frozenPath(name));
  if (isFrozen) thaw(name, directory, shape.size);
  else await age(shape, rounds, directory, qemuKernel);
  if (seed === '' && !isFrozen) freeze(name, directory);
  const checkpoints = JSON.parse(fs.readFileSync(join(directory, 'output'), 'utf8'));
  const syncs = rounds.map(({ isSnapshot, tree }, at) => ({
    cno: checkpoints[at],
    isSnapshot,
    tree: [...tree],
  }));
  fs.writeFileSync(join(directory, 'syncs.json'), JSON.stringify(syncs));
  fs.rmSync(join(directory, 'written'));
}

/** A cached volume is good only for the code that made it. */
function recipeOf(seed) {
  const hash = createHash('sha256').update(seed);
  for (const name of ['age.js', '../digest.js', 'live.py', '../random.js', 'workload.js'])
    hash.update(fs.readFileSync(join(import.meta.dirname, name)));
  return hash.digest('hex').slice(0, 12);
}

/** `earlier` has what each segment held one lap before. `syncs` has the right tree at each sync, oldest first. */
export async function agedVolume(name, { seed, cache, qemuKernel }) {
  const lifeSeed = `${seed} ${name}`;
  const directory = join(cache, `${name}-${recipeOf(lifeSeed)}`);
  if (!fs.existsSync(directory)) {
    fs.mkdirSync(cache, { recursive: true });
    const draft = fs.mkdtempSync(join(cache, 'draft-'));
    try {
      await make(name, seed, draft, qemuKernel);
      if (!fs.existsSync(directory)) fs.renameSync(draft, directory);
    } finally {
      fs.rmSync(draft, { recursive: true, force: true });
    }
  }
  const read = (file) => fs.readFileSync(join(directory, file));
  const syncs = JSON.parse(read('syncs.json')).map((sync) => ({ ...sync, tree: new Map(sync.tree) }));
  return { name, lifeSeed, ...SHAPES[name], image: read('aged.img'), earlier: read('earlier.img'), syncs };
}
