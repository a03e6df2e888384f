// The directory of outside seals. It is a cache: whatever in it cannot be read, or is not of this volume, counts as absent.
import fs from 'node:fs';
import { dirname } from 'node:path';
import { readFully } from '../base/bytes.js';
import { Cache, cached } from '../base/cache.js';
import { onHost, unlessThrowing } from '../base/errors.js';
import { makeDirectories } from '../base/host/directories.js';
import { hostPath } from '../base/names.js';
import type { Geometry } from '../format/geometry.js';
import {
  COLUMNS,
  decodeSegmentSeal,
  encodeSegmentSeal,
  maxSealBytes,
  type SegmentSeal,
} from '../format/own/segment-seal.js';

const { O_RDONLY, O_NONBLOCK } = fs.constants;
/** NILFS2 searches a directory from its start, so the seals are spread over several. */
const SEGMENTS_PER_GROUP = 1024;
const CACHED_GROUPS = 16;
const SEAL_NAME = /^(\d{1,15})-(\d{1,15})\.seal$/;
/** Parity gives data away, so only the owner may read it. */
export const PRIVATE = { directory: 0o700, file: 0o600 };

/** One use of a segment. */
export interface SealName {
  segment: number;
  sequence: number;
}

const groupOf = (segment: number): number => Math.floor(segment / SEGMENTS_PER_GROUP);

const list = (path: string): string[] => unlessThrowing(() => fs.readdirSync(hostPath(path))) ?? [];

/** The first `limit` bytes of a regular file. */
export function readCacheFile(path: string, limit: number): Buffer | undefined {
  return unlessThrowing(() => {
    // Opening a pipe would block.
    const fd = fs.openSync(hostPath(path), O_RDONLY | O_NONBLOCK);
    try {
      const data = Buffer.alloc(Math.min(limit, fs.fstatSync(fd).size));
      return data.subarray(0, readFully(fd, data, 0));
    } finally {
      fs.closeSync(fd);
    }
  });
}

export class SealDirectory {
  /** Each volume has a directory of its own, which is named by the seed of its checksums. */
  readonly path: string;
  /** For each group, the sequence numbers with which each segment has been sealed. */
  private readonly groups = new Cache<number, Map<number, number[]>>(CACHED_GROUPS);

  constructor(
    readonly root: string,
    readonly geometry: Geometry,
  ) {
    this.path = `${root}/${geometry.crcSeed.toString(16).padStart(8, '0')}`;
  }

  /** What to tell a user who expects to have seals here, and has none. */
  get absence(): string | undefined {
    if (this.groupNumbers().length > 0) return undefined;
    return `${this.root} has no seals of this volume that can be read; \`lfs scrub --seals\` makes them`;
  }

  /** Oldest first. */
  all(): SealName[] {
    return this.groupNumbers()
      .flatMap((group) => [...this.listGroup(group)])
      .flatMap(([segment, sequences]) => sequences.map((sequence) => ({ segment, sequence })))
      .sort((left, right) => left.sequence - right.sequence);
  }

  /** The uses of a segment that have seals, the latest first. */
  sequencesOf(segment: number): number[] {
    const group = groupOf(segment);
    const sequences = cached(this.groups, group, () => this.listGroup(group)).get(segment) ?? [];
    return sequences.toSorted((left, right) => right - left);
  }

  read(name: SealName): SegmentSeal | undefined {
    const data = readCacheFile(this.pathOf(name), maxSealBytes(this.geometry));
    const seal = data && decodeSegmentSeal(data, name.segment, this.geometry);
    return seal?.sequence === name.sequence ? seal : undefined;
  }

  /** Whether a seal's file is too short for its checksums and parity, as a full disk or a power cut leaves it. It is not read. */
  isCutShort(name: SealName, blocks: number): boolean {
    const bytes = unlessThrowing(() => fs.statSync(hostPath(this.pathOf(name))).size) ?? 0;
    return bytes < blocks * Uint32Array.BYTES_PER_ELEMENT + COLUMNS * this.geometry.blockSize;
  }

  /** Writes a seal, unless the very same bytes are there. Returns whether it did. */
  store(seal: SegmentSeal): boolean {
    const { geometry } = this;
    const name = { segment: geometry.segmentOf(seal.start), sequence: seal.sequence };
    const [path, data] = [this.pathOf(name), encodeSegmentSeal(seal, geometry)];
    const sequences = this.sequencesOf(name.segment);
    const isThere = sequences.includes(name.sequence);
    if (isThere && readCacheFile(path, data.length + 1)?.equals(data)) return false;
    // A seal that is cut short does no harm, so there is no need to flush it, or to write it under another name first.
    onHost(`write ${path}`, () => {
      if (isThere) fs.rmSync(hostPath(path), { force: true, recursive: true });
      else makeDirectories(dirname(path), PRIVATE.directory);
      fs.writeFileSync(hostPath(path), data, { mode: PRIVATE.file, flag: 'wx' });
    });
    if (!isThere) this.groups.get(groupOf(name.segment))!.set(name.segment, [...sequences, name.sequence]);
    return true;
  }

  remove(name: SealName): void {
    const path = this.pathOf(name);
    onHost(`remove ${path}`, () => fs.rmSync(hostPath(path), { force: true, recursive: true }));
    const others = this.sequencesOf(name.segment).filter((sequence) => sequence !== name.sequence);
    this.groups.get(groupOf(name.segment))!.set(name.segment, others);
  }

  pathOf({ segment, sequence }: SealName): string {
    return `${this.path}/${groupOf(segment)}/${segment}-${sequence}.seal`;
  }

  private groupNumbers(): number[] {
    return list(this.path).flatMap((name) => (/^(0|[1-9]\d{0,11})$/.test(name) ? Number(name) : []));
  }

  private listGroup(group: number): Map<number, number[]> {
    const found = new Map<number, number[]>();
    for (const file of list(`${this.path}/${group}`)) {
      const [segment, sequence] = SEAL_NAME.exec(file)?.slice(1).map(Number) ?? [];
      if (segment !== undefined && groupOf(segment) === group)
        cached(found, segment, () => []).push(sequence!);
    }
    return found;
  }
}
