// Wrecks aged volumes, one case after another, and has salvage and fsck judged on each.
import fs from 'node:fs';
import { join } from 'node:path';
import { SHAPES } from './volumes/age.js';
import { inflict, planDamage } from './damage.js';
import { SECTOR } from './failing-disk.js';
import { transcribe } from './transcript.js';
import { LinuxQueue } from './trials/linux.js';
import { knownVolume } from './volumes/oracle.js';
import { harmedSeals } from './volumes/outside-seals.js';
import { tryFsck } from './trials/try-fsck.js';
import { trySalvage } from './trials/try-salvage.js';
import { tryTwins } from './trials/twins.js';

const NAMES = Object.keys(SHAPES);

/** A case depends only on its id and the seed, and not on how many others run. */
export const caseIds = (count) =>
  Array.from({ length: count }, (_, index) => `${NAMES[index % NAMES.length]}/${index}`);

/** Yields each case's volume and the plan of its damage. */
export async function* plansFor(ids, settings, kinds) {
  const volumes = {};
  for (const id of ids) {
    const [, name, index] = /^(\w+)\/(\d+)$/.exec(id) ?? [];
    if (!NAMES.includes(name))
      throw new Error(`There is no case ${id}. An id is like ${caseIds(3).join(' or ')}.`);
    const volume = (volumes[name] ??= await knownVolume(name, settings));
    yield { id, index: Number(index), volume, plan: planDamage(volume, `${settings.seed} ${id}`, kinds) };
  }
}

function keeper(directory, id) {
  if (!directory) return undefined;
  fs.mkdirSync(directory, { recursive: true });
  return (suffix, content) => fs.writeFileSync(join(directory, `${id.replace('/', '-')}.${suffix}`), content);
}

/**
 * `settings` has the `seed`, the directories `cache`, `scratch` and optionally `keep`, and `linuxShare`, the part
 * of the repaired volumes that Linux gets. One case in `twinsEvery` is also tried by other ways. `outsideSeals`
 * gives the tools a directory of seals, which is `sound` or `harmed`.
 */
export async function runCampaign(ids, settings, onCase = () => {}) {
  const { scratch, linuxShare } = settings;
  const linux = new LinuxQueue(scratch, settings.qemuKernel);
  // Two repairs of one wreck can then be compared byte for byte.
  process.env.SOURCE_DATE_EPOCH = '1750000000';
  const cases = [];
  let repairs = 0;
  for await (const { id, index, volume, plan } of plansFor(ids, settings)) {
    const wreck = inflict(volume, plan);
    const { seals, harm } =
      settings.outsideSeals === 'harmed' ? harmedSeals(volume, index, plan.seed, scratch) : volume;
    const what = harm ? `${plan.what}; seals ${harm}` : plan.what;
    const keep = keeper(settings.keep, id);
    const bad = [...wreck.bad].map(([sector, how]) => `${sector * SECTOR} ${how}\n`);
    keep?.('img', wreck.image);
    if (keep && seals)
      fs.cpSync(seals, join(settings.keep, `${id.replace('/', '-')}.seals`), { recursive: true });
    keep?.('bad-sectors', bad.join(''));
    keep?.('damage.json', JSON.stringify({ ...plan, hit: [...wreck.hit] }));

    // Salvage goes first, since fsck changes the image. It takes the snapshots in turn, as each costs a whole run.
    const snapshot = volume.snapshots[Math.floor(index / NAMES.length) % volume.snapshots.length];
    const salvage = await trySalvage(volume, wreck, scratch, snapshot, { seals }, (endings) =>
      transcribe(id, endings),
    );
    const fsck = await tryFsck(volume, wreck, scratch, { seals });
    if (index % settings.twinsEvery === 0)
      await tryTwins(volume, plan, scratch, snapshot, { fsck, salvage }, { seals });
    for (const result of [fsck.problems, fsck.disk.image]) transcribe(id, result);
    keep?.('repaired.img', fsck.disk.image);
    keep?.('problems.json', JSON.stringify(fsck.problems, null, 1));
    if (fsck.repaired && linux.judged < ++repairs * linuxShare) await linux.add(fsck);
    if (process.env.LFS_WRECK_VERBOSE)
      for (const { rule, detail } of [...fsck.outcome.failures, ...salvage.failures])
        console.error(`${id} [${what}] ${rule}: ${detail}`);
    cases.push({ id, what, kinds: plan.kinds, fsck: fsck.outcome, salvage });
    onCase(cases.length);
  }
  await linux.drain();
  return { cases, mounted: linux.judged };
}
