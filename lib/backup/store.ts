import fs from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { syncDirectoryOf, writeFully } from '../base/bytes.js';
import { makeDirectories } from '../base/directories.js';
import { hasErrno, hostError, LfsError, onHost } from '../base/errors.js';
import { hasRawBytes } from '../base/names.js';
import { tryLock } from '../device/exclusive.js';
import type { Stripe } from './manifest.js';

const FRAGMENTS = 'fragments';
const GENERATIONS = 'generations';
const PARTIAL = '.partial';

export const fragmentName = ({ id }: Stripe, index: number): string => `${FRAGMENTS}/${id}.${index}`;
export const manifestName = (generation: number): string => `${GENERATIONS}/${generation}.manifest`;

/** One directory of a backup set. It is only files that never change, so any tool can copy it. */
export class Store {
  readonly path: string;
  private lock?: number;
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

  /** Makes the directory if need be, and keeps other writers out until `close`. */
  claim(): void {
    onHost(`use ${this.path}`, () => {
      if (fs.statSync(this.path, { throwIfNoEntry: false })?.isDirectory() === false)
        throw new LfsError(
          'exists',
          `${this.path} is not a directory`,
          'A backup set is kept in directories. Check the order of the arguments.',
        );
      const topMade = makeDirectories(this.path) ?? this.path;
      for (const folder of [FRAGMENTS, GENERATIONS]) makeDirectories(join(this.path, folder));
      for (
        let made = join(this.path, FRAGMENTS);
        made.length >= topMade.length && made !== '/';
        made = dirname(made)
      )
        syncDirectoryOf(made);
      if (!tryLock(this.path, (this.lock = fs.openSync(this.path, 'r')))) throw this.busy();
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
      const fd = fs.openSync(path + PARTIAL, 'w');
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
