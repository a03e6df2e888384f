import fs from 'node:fs';
import { basename, dirname, join, resolve } from 'node:path';
import { Audience } from '../base/host/audience.js';
import { syncDirectoryOf, writeFully } from '../base/bytes.js';
import { makeDirectories } from '../base/host/directories.js';
import { hasErrno, hostError, LfsError, onHost } from '../base/errors.js';
import { hasRawBytes } from '../base/names.js';
import { tryLock } from '../device/host/exclusive.js';
import { decodeManifest, type Manifest, sha256, type Stripe } from './manifest.js';

const FRAGMENTS = 'fragments';
const GENERATIONS = 'generations';
const PARTIAL = '.partial';

export const fragmentName = ({ id }: Stripe, index: number): string => `${FRAGMENTS}/${id}.${index}`;
export const manifestName = (generation: number): string => `${GENERATIONS}/${generation}.manifest`;

/** One directory of a backup set. It is only files that never change, so any tool can copy it. */
export class Store {
  readonly path: string;
  private lock?: number;
  private audience = Audience.NOBODY;
  private fragmentLock?: number;

  constructor(path: string) {
    if (hasRawBytes(path))
      throw new LfsError(
        'invalid-argument',
        `the path ${path} is not UTF-8`,
        'Reach it through a symbolic link.',
      );
    this.path = onHost(`find ${path} from the current directory`, () => resolve(path));
  }

  get exists(): boolean {
    return fs.existsSync(this.path);
  }

  generations(): number[] {
    return this.list(GENERATIONS).flatMap((name) =>
      /^[1-9]\d{0,14}\.manifest$/.test(name) ? [parseInt(name)] : [],
    );
  }

  /** 0 if it has none. */
  highestGeneration(): number {
    return this.generations().reduce((highest, generation) => Math.max(highest, generation), 0);
  }

  /** Undefined if it is absent or damaged. */
  manifest(generation: number, data = this.read(manifestName(generation))): Manifest | undefined {
    const manifest = data && decodeManifest(data, join(this.path, manifestName(generation)));
    return manifest?.generation === generation ? manifest : undefined;
  }

  /** The intact one with the highest number. */
  newest(): Manifest | undefined {
    for (const generation of this.generations().sort((left, right) => right - left)) {
      const manifest = this.manifest(generation);
      if (manifest) return manifest;
    }
    return undefined;
  }

  /** A file whose permissions stand for those of the whole directory, unless that is empty. */
  get sample(): string | undefined {
    const generation = this.highestGeneration();
    return generation > 0 ? join(this.path, manifestName(generation)) : undefined;
  }

  /** Our own files among the fragments, and whatever an interrupted run left half written. */
  fragments(): string[] {
    const named = (folder: string, pattern: RegExp): string[] =>
      this.list(folder)
        .filter((name) => pattern.test(name))
        .map((name) => `${folder}/${name}`);
    return [
      ...named(FRAGMENTS, /^[0-9a-f]{64}\.\d+(\.partial)?$/),
      ...named(GENERATIONS, /^\d+\.manifest\.partial$/),
    ];
  }

  /** Undefined if there is no such file, or it cannot be looked at. */
  sizeOf(name: string): number | undefined {
    try {
      const stats = fs.statSync(join(this.path, name), { throwIfNoEntry: false });
      return stats?.isFile() ? stats.size : undefined;
    } catch {
      return undefined;
    }
  }

  /** Undefined if it cannot be read, for whatever reason: another directory may make up for it. */
  read(name: string): Buffer | undefined {
    try {
      return this.sizeOf(name) === undefined ? undefined : fs.readFileSync(join(this.path, name));
    } catch {
      return undefined;
    }
  }

  /** Makes the directory if need be, and keeps other writers out until `close`. Only `audience` can read what is put. */
  claim(audience: Audience): void {
    this.audience = audience;
    onHost(`use ${this.path}`, () => {
      if (fs.statSync(this.path, { throwIfNoEntry: false })?.isDirectory() === false)
        throw new LfsError(
          'exists',
          `${this.path} is not a directory`,
          'A backup set is kept in directories. Check the order of the arguments.',
        );
      const topMade = makeDirectories(dirname(this.path)) ?? this.path;
      for (const path of [this.path, ...this.folders])
        makeDirectories(path, audience.modeIn(dirname(path), 0o777));
      for (
        let made = join(this.path, FRAGMENTS);
        made.length >= topMade.length && made !== '/';
        made = dirname(made)
      )
        syncDirectoryOf(made);
      if (!tryLock(this.path, (this.lock = fs.openSync(this.path, 'r')))) throw this.busy();
    });
  }

  /** Closes what earlier runs wrote to all but the audience. False if the host does not allow that. */
  narrow(): boolean {
    const { audience } = this;
    const isOpen = (folder: string): boolean => !onHost(`use ${folder}`, () => audience.admitsAllTo(folder));
    // The folder goes last, so that an interrupted run is taken up again. It alone is enough to keep others out.
    return this.folders.filter(isOpen).every((folder) => {
      for (const name of this.list(basename(folder))) audience.narrow(join(folder, name));
      return audience.narrow(folder);
    });
  }

  /** Keeps every fragment in place until `close`. More may be added meanwhile. */
  pin(): void {
    let isPinned = true;
    try {
      isPinned = this.lockFragments('shared');
    } catch {
      // A directory that is lost, or cannot be locked, is no reason not to read the others.
    }
    if (!isPinned) throw this.busy();
  }

  /** Keeps out whoever would pin it, until `close`. */
  excludeReaders(): void {
    if (!onHost(`use ${this.path}`, () => this.lockFragments('exclusive'))) throw this.busy();
  }

  /** The file appears whole or not at all. Returns false if it was there already. */
  put(name: string, data: Buffer): boolean {
    if (this.sizeOf(name) === data.length && this.read(name)?.equals(data)) return false;
    const path = join(this.path, name);
    try {
      // One that is left over may have other permissions, or other names.
      fs.rmSync(path + PARTIAL, { force: true });
      const fd = fs.openSync(path + PARTIAL, 'wx', this.audience.modeIn(dirname(path)));
      try {
        writeFully(fd, data, 0);
        fs.fdatasyncSync(fd);
      } finally {
        fs.closeSync(fd);
      }
      fs.renameSync(path + PARTIAL, path);
    } catch (error) {
      fs.rmSync(path + PARTIAL, { force: true });
      throw hostError(error, `write to ${dirname(path)}`);
    }
    return true;
  }

  /** Gives a damaged file a name that nothing removes, and returns that name. */
  setAside(name: string): string {
    const data = this.read(name);
    const kept = `${name}.${sha256(data ?? String(Date.now())).slice(0, 8)}.damaged`;
    onHost(`set ${name} aside in ${this.path}`, () =>
      fs.renameSync(join(this.path, name), join(this.path, kept)),
    );
    return kept;
  }

  remove(name: string): void {
    onHost(`remove ${name} from ${this.path}`, () => fs.rmSync(join(this.path, name), { force: true }));
  }

  /** Makes what has been put or removed durable. */
  sync(): void {
    for (const folder of [FRAGMENTS, GENERATIONS]) syncDirectoryOf(join(this.path, folder, 'any'));
  }

  close(): void {
    for (const fd of [this.lock, this.fragmentLock]) if (fd !== undefined) fs.closeSync(fd);
    this.lock = this.fragmentLock = undefined;
  }

  private get folders(): string[] {
    return [FRAGMENTS, GENERATIONS].map((folder) => join(this.path, folder));
  }

  private lockFragments(kind: 'shared' | 'exclusive'): boolean {
    const flags = fs.constants.O_RDONLY | fs.constants.O_DIRECTORY;
    return tryLock(this.path, (this.fragmentLock = fs.openSync(join(this.path, FRAGMENTS), flags)), kind);
  }

  private busy(): LfsError {
    return new LfsError(
      'busy',
      `${this.path} is locked by another lfs command`,
      'Wait for it to finish and try again.',
    );
  }

  private list(folder: string): string[] {
    try {
      return fs.readdirSync(join(this.path, folder));
    } catch (error) {
      // A reader makes do with the other directories. A writer would take this one's files for spare or absent.
      if (this.lock === undefined && hasErrno(error, 'ENOENT', 'ENOTDIR', 'EIO')) return [];
      throw hostError(error, `read ${this.path}`);
    }
  }
}
