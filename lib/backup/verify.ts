import { LfsError } from '../base/errors.js';
import { Pacer, type TaskOptions } from '../base/pacer.js';
import { fsck } from '../check/fsck.js';
import { BackupDevice } from './backup-device.js';
import { BackupSet, type SetOptions } from './backup-set.js';
import { renumberForks, type Renumbering } from './forks.js';
import { encodeManifest, type Manifest, type Piece } from './manifest.js';
import { fragmentName, manifestName, type Store } from './store.js';
import { complete, expand } from './stripes.js';

export interface BackupFault {
  /** Where it is, or was. */
  directory: string;
  file: string;
  problem: 'missing' | 'damaged';
  repairable: boolean;
  repaired: boolean;
}

/** What of one generation cannot be restored. */
export interface BackupLoss {
  generation: number;
  /** Of the volume. Null if the manifest itself is gone. */
  ranges: { segment: number; offset: number; length: number }[] | null;
  /** The files concerned, in any snapshot. Null if too much is gone to tell. */
  paths: string[] | null;
}

export interface StrayManifest {
  generation: number;
  directory: string;
  /** Its first line shows it to be another generation's, which is then lost. Otherwise nothing can be told. */
  isOtherGeneration: boolean;
  /** Where in its directory a repair has put it. */
  keptAs: string | null;
}

export interface VerifyResult {
  generations: number;
  bytesVerified: number;
  faults: BackupFault[];
  lost: BackupLoss[];
  /** Numbers that different directories have given to different generations, or out of order. */
  forks: number[];
  /** How a repair has settled those. */
  renumbered: Renumbering[];
  /** Damaged manifests that may be of other generations than the intact ones with their numbers. */
  strays: StrayManifest[];
}

/** Finding the files costs a full check of a generation, so it is done for only this many of the newest. */
const TRACED_GENERATIONS = 3;

/** The files of a generation that its lost pieces belong to. fsck finds them, as it would on a disk with bad sectors. */
export async function describeLoss(
  set: BackupSet,
  manifest: Manifest,
  gone: Piece[],
  traces = true,
): Promise<BackupLoss> {
  const ranges = gone.map(({ offset, length }) => ({
    segment: Math.floor(offset / manifest.segmentSize),
    offset,
    length,
  }));
  let paths: string[] | null = null;
  try {
    const { problems } =
      traces && gone.length < manifest.pieces.length
        ? await fsck(new BackupDevice(set, manifest))
        : { problems: undefined };
    if (problems && !problems.some(({ code }) => code === 'checkpoints-lost'))
      paths = [
        ...new Set(problems.flatMap((problem) => (problem.cost === null ? [] : problem.paths))),
      ].sort();
  } catch (error) {
    if (!(error instanceof LfsError)) throw error;
  }
  return { generation: manifest.generation, ranges, paths };
}

/** Returns whether the piece can be read. */
function examine(set: BackupSet, { stripe, length }: Piece, result: VerifyResult, repairs: boolean): boolean {
  const found = stripe.members.map((_, index) => set.fragment(stripe, index));
  const fragments = complete(
    stripe,
    found.map((fragment) => fragment?.data),
  );
  const isReadable = fragments !== undefined && expand(stripe, fragments, length) !== undefined;
  const occupied = new Set(found.map((fragment) => fragment?.store));
  found.forEach((fragment, index) => {
    result.bytesVerified += fragment?.data.length ?? 0;
    if (fragment) return;
    const [file, { directory }] = [fragmentName(stripe, index), stripe.members[index]!];
    const rotten = set.stores.find((store) => store.sizeOf(file) !== undefined);
    // Two fragments of one stripe in one directory would be lost together.
    const free = set.stores.filter((store) => !occupied.has(store));
    const target = rotten ?? free.find(({ path }) => path === directory) ?? free[0];
    const repaired = repairs && isReadable && target !== undefined;
    if (repaired) target.put(file, fragments[index]!);
    result.faults.push({
      directory: (repaired ? target : rotten)?.path ?? directory,
      file,
      problem: rotten ? 'damaged' : 'missing',
      repairable: isReadable,
      repaired,
    });
  });
  return isReadable;
}

function examineManifest(
  store: Store,
  generation: number,
  manifest: Manifest | undefined,
  result: VerifyResult,
  repairs: boolean,
): void {
  if (store.manifest(generation)) return;
  const file = manifestName(generation);
  const wasStray = result.strays.some(
    (stray) => stray.generation === generation && stray.directory === store.path,
  );
  const problem = store.sizeOf(file) === undefined && !wasStray ? 'missing' : 'damaged';
  const repaired = repairs && manifest !== undefined && store.put(file, encodeManifest(manifest));
  result.faults.push({ directory: store.path, file, problem, repairable: manifest !== undefined, repaired });
}

function findStrays(set: BackupSet, setsAside: boolean): StrayManifest[] {
  return set
    .numbers()
    .filter((generation) => set.find(generation))
    .flatMap((generation) =>
      set.strayManifests(generation).map(({ store, isOther }) => ({
        generation,
        directory: store.path,
        isOtherGeneration: isOther,
        keptAs: setsAside ? store.setAside(manifestName(generation)) : null,
      })),
    );
}

async function examineSet(set: BackupSet, options: TaskOptions, repairs: boolean): Promise<VerifyResult> {
  const pacer = new Pacer(options);
  const strays = findStrays(set, repairs);
  const renumbered = repairs ? renumberForks(set) : [];
  const numbers = set.numbers();
  const all = numbers.flatMap((generation) =>
    (set.find(generation) ? set.versions(generation) : [undefined]).map((manifest) => ({
      generation,
      manifest,
    })),
  );
  const result: VerifyResult = {
    generations: all.length,
    bytesVerified: 0,
    faults: [],
    lost: [],
    forks: set.forks(),
    renumbered,
    strays,
  };
  const verdicts = new Map<string, boolean>();
  for (const { generation, manifest } of all.toReversed()) {
    const gone: Piece[] = [];
    for (const piece of manifest?.pieces ?? []) {
      const key = `${piece.stripe.id} ${piece.stripe.size} ${piece.length}`;
      if (!verdicts.has(key)) verdicts.set(key, examine(set, piece, result, repairs));
      if (!verdicts.get(key)) gone.push(piece);
      pacer.bytes = result.bytesVerified;
      if (pacer.due) await pacer.pause();
    }
    if (!manifest) result.lost.unshift({ generation, ranges: null, paths: null });
    else if (gone.length > 0)
      result.lost.unshift(await describeLoss(set, manifest, gone, result.lost.length < TRACED_GENERATIONS));
  }
  // Manifests last, as when a generation is made.
  if (repairs) set.sync();
  for (const generation of numbers)
    for (const store of set.stores) examineManifest(store, generation, set.find(generation), result, repairs);
  if (repairs) set.sync();
  return result;
}

/** Reads every file of the set, and checks it against its hash. */
export async function verifyBackup(
  directories: readonly string[],
  options: TaskOptions & SetOptions = {},
): Promise<VerifyResult> {
  const set = BackupSet.open(directories, options);
  return set.reading(() => examineSet(set, options, false));
}

/** Rebuilds what is missing or damaged. A directory that is new or empty takes the place of a lost one. */
export async function repairBackup(
  directories: readonly string[],
  options: TaskOptions & SetOptions = {},
): Promise<VerifyResult> {
  const set = BackupSet.openToChange(directories, options);
  return set.changing(() => examineSet(set, options, true));
}
