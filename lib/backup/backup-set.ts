import { Audience } from '../base/host/audience.js';
import { LfsError, orUndefined, refusal } from '../base/errors.js';
import type { BlockDevice } from '../device/block-device.js';
import { hostIdentity } from '../tree/host/stat.js';
import {
  announcesHash,
  byAge,
  encodeManifest,
  isDamagedCopy,
  inOrderMade,
  type Manifest,
  MAX_DIRECTORIES,
  type Piece,
  sha256,
  type Stripe,
} from './manifest.js';
import { findSiblings } from './siblings.js';
import { fragmentName, manifestName, Store } from './store.js';
import { complete, expand, fragmentSize } from './stripes.js';

export const describeFork = (generation: number): string =>
  `the directories were written to apart, so the number ${generation} is used twice or is out of order`;

export interface SetOptions {
  /** Told of directories that are missing or were not named, and of forks. */
  onWarning?: (message: string) => void;
}

/** Some directories, seen as one set. Fragments are known by their hashes, so it does not matter which holds what. */
export class BackupSet {
  readonly stores: Store[];
  private readonly manifests = new Map<number, Manifest[]>();

  /** `guessed` are those of `directories` that the user did not name, and that may belong to another copy. */
  constructor(
    directories: readonly string[],
    private readonly guessed: readonly string[] = [],
  ) {
    this.stores = directories
      .map((path) => new Store(path))
      .sort((left, right) => Number(left.path > right.path) - Number(left.path < right.path));
    if (directories.length === 0 || directories.length > MAX_DIRECTORIES || directories.includes('')) {
      throw new LfsError(
        'invalid-argument',
        `a backup set has 1 to ${MAX_DIRECTORIES} directories, each with a name`,
        'Check the arguments.',
      );
    }
    if (new Set(this.stores.map(({ path }) => hostIdentity(path) ?? path)).size < directories.length) {
      throw new LfsError('invalid-argument', 'a directory is given twice', 'Name each one once.');
    }
    const sets = new Set(this.stores.flatMap((store) => store.newest()?.set ?? []));
    if (sets.size > 1)
      throw new LfsError(
        'bad-input',
        'the directories belong to different backup sets',
        'Give those of one set.',
      );
  }

  /** The set that `directory` belongs to, with as many of its other directories as can be found. */
  static around(directory: string): BackupSet {
    const own = new Store(directory);
    const manifest = own.newest();
    if (!manifest) return new BackupSet([directory]);
    const { proven, guessed } = findSiblings(own.path, manifest);
    return new BackupSet([...proven, ...guessed], guessed);
  }

  /** A set that must exist. One directory stands for all of its set. */
  static open(directories: readonly string[], { onWarning }: SetOptions = {}): BackupSet {
    const set = directories.length === 1 ? BackupSet.around(directories[0]!) : new BackupSet(directories);
    if (set.numbers().length > 0) {
      if (onWarning) for (const remark of set.remarks()) onWarning(remark);
      return set;
    }
    throw new LfsError(
      'not-found',
      `there is no backup set in ${directories.join(', ')}`,
      'Check the path, or make one with `lfs backup create`.',
    );
  }

  /** Like `open`, for a command that will write to it or delete from it. */
  static openToChange(directories: readonly string[], options?: SetOptions): BackupSet {
    const set = BackupSet.open(directories, options);
    if (set.guessed.length === 0) return set;
    throw refusal(
      'not-found',
      `${directories[0]} has been copied or moved, so ${set.guessed.join(' and ')} may belong to another copy of its set`,
      `Name every directory of the copy that you mean.`,
    );
  }

  /** Who can read the set now, and so may read what is made from it at `destination`. */
  audienceAt(destination: string): Audience {
    return Audience.of(
      this.stores.flatMap(({ sample }) => sample ?? []),
      destination,
    );
  }

  /** How many of the directories hold a generation. */
  get present(): number {
    return this.stores.filter((store) => store.generations().length > 0).length;
  }

  /** Ascending. A generation exists if any directory has a file for it, readable or not. */
  numbers(): number[] {
    return [...new Set(this.stores.flatMap((store) => store.generations()))].sort(
      (left, right) => left - right,
    );
  }

  /** The different intact manifests that have this number, the last made coming last. */
  versions(generation: number): Manifest[] {
    let versions = this.manifests.get(generation);
    if (versions) return versions;
    const copies: Buffer[] = [];
    versions = [];
    for (const store of this.stores) {
      const data = store.read(manifestName(generation));
      if (!data || copies.some((copy) => copy.equals(data))) continue;
      copies.push(data);
      const manifest = store.manifest(generation, data);
      if (manifest) versions.push(manifest);
    }
    versions.sort(byAge);
    this.manifests.set(generation, versions);
    return versions;
  }

  /** Undefined if no directory has an intact copy. */
  find(generation: number): Manifest | undefined {
    return this.versions(generation).at(-1);
  }

  /**
   * The damaged manifests of this number that cannot be shown to be copies of an intact one. A directory that was
   * written to apart may have had a generation of its own there.
   */
  strayManifests(generation: number): { store: Store; isOther: boolean }[] {
    const intact = this.versions(generation).map(encodeManifest);
    return this.stores.flatMap((store) => {
      if (store.sizeOf(manifestName(generation)) === undefined) return [];
      const data = store.read(manifestName(generation)) ?? Buffer.alloc(0);
      if (intact.some((copy) => isDamagedCopy(data, copy))) return [];
      return { store, isOther: announcesHash(data) };
    });
  }

  /** The numbers that stand for more than one generation, or for one that is later than a higher number's. */
  forks(): number[] {
    const forks = new Set<number>();
    let lowestLater = Infinity;
    for (const { generation } of inOrderMade(
      this.numbers().flatMap((number) => this.versions(number)),
    ).toReversed()) {
      if (generation >= lowestLater) forks.add(lowestLater);
      lowestLater = Math.min(lowestLater, generation);
    }
    return [...forks].sort((left, right) => left - right);
  }

  /** After its manifests have changed. */
  forget(): void {
    this.manifests.clear();
  }

  /** By default the newest. An older one never stands in for it silently. */
  get(wanted?: number): Manifest {
    const generation = wanted ?? this.numbers().at(-1)!;
    const manifest = this.find(generation);
    if (manifest) return wanted === undefined ? this.latest() : manifest;
    const hint = '`lfs backup list` shows the others, and --generation chooses one.';
    if (!this.numbers().includes(generation))
      throw new LfsError('not-found', `the set has no generation ${generation}`, hint);
    throw new LfsError('corrupt', `every copy of the manifest of generation ${generation} is damaged`, hint);
  }

  readable(): Manifest[] {
    return this.numbers().flatMap((generation) => this.find(generation) ?? []);
  }

  /** An intact copy of a fragment, and where it is. */
  fragment(stripe: Stripe, index: number): { store: Store; data: Buffer } | undefined {
    for (const store of this.holders(stripe, index)) {
      const data = store.read(fragmentName(stripe, index));
      if (data && sha256(data) === stripe.members[index]!.sha256) return { store, data };
    }
    return undefined;
  }

  /** The directories that have a file of the right name and size. */
  holders(stripe: Stripe, index: number): Store[] {
    return this.stores.filter((store) => store.sizeOf(fragmentName(stripe, index)) === fragmentSize(stripe));
  }

  /** Undefined if it is lost. Parity is read only if it is needed. */
  read({ stripe, length }: Piece): Buffer | undefined {
    const width = stripe.members.length - Number(stripe.parity);
    const fragments = stripe.members.slice(0, width).map((_, index) => this.fragment(stripe, index)?.data);
    const whole = fragments.includes(undefined)
      ? complete(stripe, stripe.parity ? [...fragments, this.fragment(stripe, width)?.data] : fragments)
      : (fragments as Buffer[]);
    return whole && expand(stripe, whole.slice(0, width), length);
  }

  /** Directories that still hold part of the set, and are not among these. A whole copy of a set has none. */
  leftOut(): Store[] {
    const manifests = this.readable();
    const { present } = this;
    if (manifests.every(({ directories }) => directories.length <= present)) return [];
    const given = new Set(this.stores.map(({ path }) => hostIdentity(path)));
    return [...new Set(manifests.flatMap(({ directories }) => directories))]
      .filter((path) => !given.has(hostIdentity(path)))
      .flatMap((path) => orUndefined(() => new Store(path)) ?? [])
      .filter((store) => orUndefined(() => store.newest())?.set === manifests[0]!.set);
  }

  /** How these directories differ from those of the newest generation, since a typo looks like a lost disk. */
  remarks(): string[] {
    const newest = orUndefined(() => this.readable().at(-1));
    const leftOut = orUndefined(() => this.leftOut()) ?? [];
    const isShort = this.present < (newest?.directories.length ?? 0);
    return [
      ...this.stores.filter(({ exists }) => isShort && !exists).map(({ path }) => `${path} does not exist`),
      ...this.guessed.map(
        (path) => `${path} is read too, though it was not named and may belong to another copy of the set`,
      ),
      ...leftOut.map(({ path }) => `${path} was one of the set's directories, but is not among those given`),
      ...(orUndefined(() => this.forks()) ?? []).map(
        (generation) => `${describeFork(generation)}; \`lfs backup repair\` numbers the generations afresh`,
      ),
    ];
  }

  /** Runs `work` with every directory made and locked. What it adds is as private as `source`, or else as the set. */
  changing<T>(work: () => T | Promise<T>, source?: BlockDevice): Promise<T> {
    const audienceAt = (path: string): Audience =>
      source ? Audience.of([source.hostFile], path) : this.audienceAt(path);
    return this.holding((store) => store.claim(audienceAt(store.path)), work);
  }

  /** Runs `work` while nothing can be pruned. */
  reading<T>(work: () => Promise<T>): Promise<T> {
    return this.holding((store) => store.pin(), work);
  }

  /** Nothing can be pruned from now on. */
  pin(): void {
    this.hold((store) => store.pin());
  }

  sync(): void {
    for (const store of this.stores) store.sync();
  }

  /** A directory that was written to apart may have a later one under a lower number. */
  private latest(): Manifest {
    const tips = new Set(this.stores.map((store) => store.highestGeneration()));
    return inOrderMade([...tips].flatMap((tip) => this.versions(tip))).at(-1)!;
  }

  private hold(lock: (store: Store) => void): void {
    try {
      this.stores.forEach(lock);
    } catch (error) {
      this.release();
      throw error;
    }
    this.forget();
  }

  private release(): void {
    for (const store of this.stores) store.close();
  }

  private async holding<T>(lock: (store: Store) => void, work: () => T | Promise<T>): Promise<T> {
    this.hold(lock);
    try {
      return await work();
    } finally {
      this.release();
    }
  }
}
