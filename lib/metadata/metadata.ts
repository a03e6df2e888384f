import { corrupt } from '../base/errors.js';
import type { Geometry } from '../format/geometry.js';
import type { SuperRoot } from '../format/super-root.js';
import type { BlockReader, ReadPolicy } from '../integrity/block-reader.js';
import { BlockSpace, type PointerSource } from './block-space.js';
import { Cpfile } from './cpfile.js';
import { Dat } from './dat.js';
import { Ifile } from './ifile.js';
import { Sufile } from './sufile.js';

/** The files under one super root. Changes stay in memory, and belong to the checkpoint after `cno`. */
export class Metadata {
  readonly geometry: Geometry;
  readonly dat: Dat;
  readonly cpfile: Cpfile;
  readonly sufile: Sufile;
  /** For every file but the DAT. */
  readonly space: BlockSpace;
  /** @internal */
  readonly pointers: PointerSource;

  constructor(
    /** @internal */
    readonly blocks: BlockReader,
    readonly superRoot: SuperRoot,
    readonly cno: number,
    pendingBlock?: (pointer: number) => Buffer | undefined,
  ) {
    this.geometry = blocks.geometry;
    this.dat = new Dat(superRoot.dat, new BlockSpace(blocks));
    const birthOf = (pointer: number): number => this.dat.entry(pointer)?.start ?? 0;
    const translate = (pointer: number): number | Buffer => {
      const found =
        pendingBlock || this.dat.file.changed
          ? this.dat.address(pointer) || pendingBlock?.(pointer)
          : this.dat.cachedAddress(pointer);
      if (!found) throw corrupt(`virtual block ${pointer} has no address`);
      if (typeof found === 'number') blocks.checkPlace(pointer, found, birthOf);
      return found;
    };
    this.space = new BlockSpace(pendingBlock ? blocks : blocks.windowed(), translate, birthOf, {
      prepare: (pointers) => this.dat.fetchEntries(pointers),
      unchecked: () => this.readBy('raw').space,
    });
    this.pointers = this.dat.pointersFor(cno + 1, { keepsHistory: true });
    const withoutHistory = this.dat.pointersFor(cno + 1, { keepsHistory: false });
    this.cpfile = new Cpfile(superRoot.cpfile, this.space, withoutHistory);
    this.sufile = new Sufile(superRoot.sufile, this.space, withoutHistory);
  }

  /**
   * The same files, read by another policy.
   * @internal
   */
  readBy(policy: ReadPolicy): Metadata {
    return new Metadata(this.blocks.with({ policy }), this.superRoot, this.cno);
  }

  ifile(cno: number = this.cno): Ifile {
    return new Ifile(this.cpfile.get(cno).ifile, this.space, this.pointers);
  }
}
