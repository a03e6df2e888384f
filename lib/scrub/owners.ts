// Whose the damaged blocks are. A block counts only if the newest checkpoint or a snapshot has it.
import { cached } from '../base/cache.js';
import { orUndefined } from '../base/errors.js';
import { hasBlocks } from '../base/file-mode.js';
import { appendTo } from '../base/multimap.js';
import { CPFILE_INO, DAT_INO, IFILE_INO, isRootMetadata, ROOT_INO, SUFILE_INO } from '../format/inode.js';
import { ATTRIBUTES_INO } from '../format/own/attributes.js';
import { DOUBTS_INO } from '../format/own/doubts.js';
import { NAMES_INO } from '../format/own/snapshot-names.js';
import { BlockMap } from '../metadata/block-map.js';
import { PoolLayout } from '../metadata/entry-pool.js';
import type { Ifile } from '../metadata/ifile.js';
import { isNeeded } from '../metadata/liveness.js';
import type { VolumeState } from '../volume/state.js';
import type { Damage } from './examine.js';

/** An inode, and the checkpoints [start, end) in which it has a damaged block. */
export interface Owner {
  ino: number;
  start: number;
  end: number;
  /** The virtual numbers of those blocks. There are none if the DAT could not say when they live. */
  pointers: number[];
}

export interface Owners {
  files: Owner[];
  /** The volume's own structures, in words. */
  structures: Set<string>;
}

const STRUCTURES = new Map([
  [DAT_INO, 'the DAT'],
  [CPFILE_INO, 'the cpfile'],
  [SUFILE_INO, 'the sufile'],
  [IFILE_INO, 'the ifile'],
  [ATTRIBUTES_INO, 'the extended attributes'],
  [DOUBTS_INO, 'the list of doubts'],
  [NAMES_INO, 'the names of the snapshots'],
]);

export const isOwned = ({ files, structures }: Owners): boolean => files.length + structures.size > 0;

/** The snapshots and the newest checkpoint, ascending. */
export function keptCheckpoints({ metadata: { cpfile, cno } }: VolumeState): number[] {
  const snapshots = orUndefined(() => Array.from(cpfile.snapshots(), (snapshot) => snapshot.cno)) ?? [];
  return [...new Set([...snapshots, cno])].sort((left, right) => left - right);
}

const livesIn = ({ start, end }: { start: number; end: number }, cno: number): boolean =>
  start <= cno && cno < end;

/** On a mounted volume, a block that was current when it was found may have been replaced since, so the DAT is asked again. */
export function hasDamageIn({ metadata: { dat } }: VolumeState, owner: Owner, cno: number): boolean {
  const isStillThere = (pointer: number): boolean =>
    orUndefined(() => {
      const entry = dat.entry(pointer);
      return entry?.start === owner.start && livesIn(entry, cno);
    }) ?? true;
  return livesIn(owner, cno) && (owner.pointers.length === 0 || owner.pointers.some(isStillThere));
}

class OwnerList {
  readonly owners: Owners = { files: [], structures: new Set() };
  private readonly seen = new Map<string, Owner>();
  private readonly layout: PoolLayout;
  private readonly firstIno: number;

  constructor({ geometry }: VolumeState) {
    this.layout = new PoolLayout(geometry.blockSize, geometry.inodeSize);
    this.firstIno = geometry.firstIno;
  }

  /** A block of inodes belongs to each file that has its inode there. */
  add(owner: Owner, { key, level }: { key: number; level: number }): void {
    const { kind, first, end } = this.layout.describe(key);
    if (owner.ino !== IFILE_INO || level > 0 || kind !== 'entries') return this.addOne(owner);
    for (let ino = first; ino < end; ino++) if (this.isFile(ino)) this.addOne({ ...owner, ino });
    this.addOne(owner);
  }

  private addOne(owner: Owner): void {
    const { ino, start, end } = owner;
    if (!this.isFile(ino)) return void this.owners.structures.add(STRUCTURES.get(ino) ?? `inode ${ino}`);
    const known = cached(this.seen, `${ino} ${start} ${end}`, () => {
      const first = { ...owner, pointers: [] };
      this.owners.files.push(first);
      return first;
    });
    known.pointers.push(...owner.pointers);
  }

  private isFile(ino: number): boolean {
    return ino === ROOT_INO || ino >= this.firstIno;
  }
}

/** By what the summary says. The blocks go by their virtual numbers, so it does not matter if a cleaner has moved them since. */
export function listedOwners(state: VolumeState, { runs = [], hitsSummary, lastCno }: Damage): Owners {
  const { dat } = state.metadata;
  const [kept, list] = [keptCheckpoints(state), new OwnerList(state)];
  if (hitsSummary) list.owners.structures.add('a segment summary');
  for (const { ino, pointer, key, level, address, count } of runs) {
    for (let at = 0; at < count; at++) {
      // If the DAT cannot say, the block is taken to be needed.
      const unknown = { start: 0, end: Infinity };
      const lifetime =
        orUndefined(() => {
          if (ino === DAT_INO) return dat.file.map.lookup(key + at, level) === address + at && unknown;
          const entry = dat.entry(pointer + at);
          return entry !== undefined && entry.start <= lastCno && entry;
        }) ?? unknown;
      if (lifetime && isNeeded(isRootMetadata(ino) ? [] : kept, lifetime.start, lifetime.end))
        list.add(
          {
            ino,
            start: lifetime.start,
            end: lifetime.end,
            pointers: lifetime === unknown ? [] : [pointer + at],
          },
          { key: key + at, level },
        );
    }
  }
  return list.owners;
}

function* mapsOf(ifile: Ifile): Generator<[ino: number, BlockMap]> {
  yield [IFILE_INO, ifile.file.map];
  for (const { key } of ifile.file.map.entries()) {
    const { kind, first, end } = ifile.pool.layout.describe(key);
    for (let ino = first; kind === 'entries' && ino < end; ino++) {
      const inode = orUndefined(() => ifile.find(ino));
      const map = inode && hasBlocks(inode.type) && orUndefined(() => new BlockMap(inode.map, ifile.space));
      if (map) yield [ino, map];
    }
  }
}

/** For damage whose summary is lost. The DAT says which virtual blocks lie there, and only the files' own maps say whose those are. */
export function unlistedOwners(state: VolumeState, all: readonly Damage[]): Owners[] {
  const { metadata, geometry } = state;
  const lists = all.map(() => new OwnerList(state));
  const bySegment = new Map<number, [first: number, last: number, OwnerList][]>();
  for (const [index, { blocks }] of all.entries())
    for (const [first, last] of blocks)
      appendTo(bySegment, geometry.segmentOf(first), [first, last, lists[index]!]);
  const sought = new Map<number, { start: number; end: number; list: OwnerList }>();
  metadata.dat.forEachRun(({ pointer, address, count, start, end }) => {
    for (const [first, last, list] of bySegment.get(geometry.segmentOf(address)) ?? [])
      for (let at = Math.max(first, address); at <= last && at < address + count; at++)
        sought.set(pointer + at - address, { start, end, list });
  });

  for (const cno of keptCheckpoints(state).reverse()) {
    const living = [...sought].filter(([, lifetime]) => livesIn(lifetime, cno));
    for (const [ino, map] of living.length > 0 ? mapsOf(metadata.ifile(cno)) : [])
      orUndefined(() => {
        for (const block of map.blocks()) {
          const found = sought.get(block.pointer);
          found?.list.add({ ino, start: found.start, end: found.end, pointers: [block.pointer] }, block);
        }
      });
    for (const [pointer] of living) sought.delete(pointer);
  }
  return lists.map(({ owners }) => owners);
}

/** Whether a repair has put each of these files in doubt already. */
export function areInDoubt(state: VolumeState, { files }: Owners): boolean {
  const kept = keptCheckpoints(state);
  const isInDoubt = (owner: Owner): boolean => {
    const cno = kept.findLast((each) => livesIn(owner, each)) ?? state.metadata.cno;
    const inode = orUndefined(() => state.metadata.ifile(cno).find(owner.ino));
    return !inode || state.doubts.stateOf(inode, cno) !== undefined;
  };
  return state.doubts.hasFiles && files.length > 0 && files.every(isInDoubt);
}
