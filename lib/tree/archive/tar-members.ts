// Reads the members of a ustar, GNU or pax archive, without their data.
import { ACCESS_ACL, type Acl, decodeAcl, modeWithoutAcl, parseAcl } from '../../base/host/acl.js';
import { isZero } from '../../base/bytes.js';
import type { DeviceNumber, FileType } from '../../base/file-mode.js';
import { decodePadded, encodeName } from '../../base/names.js';
import { MIB, NANOSECONDS, roundUp } from '../../base/units.js';
import { type BlockDevice, readBytes } from '../../device/block-device.js';
import { MAX_ID, usableId } from '../../format/inode.js';
import {
  badArchive,
  decodePax,
  decodeTarHeader,
  HARD_LINK,
  isTarHeader,
  parsePaxTime,
  readTarNumber,
  TAR_BLOCK,
  type TarHeader,
  TYPE_FLAGS,
} from './tar-format.js';
import type { Attributes, Extent } from '../tree-node.js';

export interface StoredExtent extends Extent {
  /** Where its data is in the archive. */
  stored: number;
}

export interface TarMember extends Attributes {
  path: string;
  type: FileType | 'hardlink';
  size: number;
  target: string;
  device: DeviceNumber;
  extents: StoredExtent[];
  hasExtendedAttributes: boolean;
}

const MAX_METADATA_BYTES = 64 * MIB;
const LONG_NAME_KEYS: Record<string, string> = { L: 'path', K: 'linkpath' };
const TYPES: Record<string, TarMember['type']> = {
  ...Object.fromEntries(Object.entries(TYPE_FLAGS).map(([type, flag]) => [flag, type as FileType])),
  [HARD_LINK]: 'hardlink',
  D: 'dir',
};

function count(value: string | number | undefined, what: string, limit = Number.MAX_SAFE_INTEGER): number {
  const number = Number(value);
  if (!Number.isInteger(number) || number < 0 || number > limit)
    throw badArchive(`a member has an impossible ${what}`);
  return number;
}

function identity(value: string | number, what: string): number {
  return usableId(count(value, what, MAX_ID + 1));
}

/** GNU tar, star and libarchive write it as text, or as the extended attribute that holds it. */
function aclIn(pax: Map<string, string>): Acl {
  if (pax.size === 0) return [];
  return [
    ...parseAcl(pax.get('SCHILY.acl.access') ?? ''),
    ...decodeAcl(encodeName(pax.get(`SCHILY.xattr.${ACCESS_ACL}`) ?? '')),
    ...decodeAcl(Buffer.from(pax.get(`LIBARCHIVE.xattr.${ACCESS_ACL}`) ?? '', 'base64')),
  ];
}

export class TarScanner {
  private position = 0;
  private readonly defaults = new Map<string, string>();

  constructor(private readonly archive: BlockDevice) {}

  *members(): Generator<TarMember> {
    let records: [string, string][] = [];
    for (let block = this.take(TAR_BLOCK); !isZero(block); block = this.take(TAR_BLOCK)) {
      if (!isTarHeader(block))
        throw badArchive(`the header at byte ${this.position - TAR_BLOCK} has a bad checksum`);
      const header = decodeTarHeader(block);
      const longNameKey = LONG_NAME_KEYS[header.flag];
      const body = (): Buffer => this.take(count(header.size, 'header size', MAX_METADATA_BYTES));
      if (longNameKey) records.push([longNameKey, decodePadded(body())]);
      else if (header.flag === 'x') records = records.concat(decodePax(body()));
      else if (header.flag === 'g')
        for (const [key, value] of decodePax(body())) this.defaults.set(key, value);
      else if (header.flag === 'V') body();
      else if (header.flag === 'M') throw badArchive('it is one part of a multi-volume archive');
      else yield this.member(block, header, records.splice(0));
    }
  }

  private advance(length: number): number {
    const start = this.position;
    this.position += roundUp(length, TAR_BLOCK);
    if (this.position > this.archive.size) throw badArchive('it ends too early, so it was cut short');
    return start;
  }

  private take(length: number): Buffer {
    return readBytes(this.archive, this.advance(length), length);
  }

  private member(block: Buffer, header: TarHeader, records: [string, string][]): TarMember {
    const pax = new Map([...this.defaults, ...records]);
    const path = pax.get('GNU.sparse.name') || pax.get('path') || header.path;
    const type = TYPES[header.flag] ?? (path.endsWith('/') ? 'dir' : 'file');
    const oldMap = header.flag === 'S' ? this.oldSparseMap(block) : undefined;
    const hasData = type === 'file' || header.flag === 'D';
    const storedSize = hasData ? count(pax.get('size') ?? header.size, 'size') : 0;
    const end = this.position + storedSize;
    const map = oldMap ?? this.paxSparseMap(pax, records, end);
    const realSize = oldMap
      ? readTarNumber(block, 483, 12)
      : (pax.get('GNU.sparse.realsize') ?? pax.get('GNU.sparse.size'));
    const size = map ? count(realSize, 'size') : storedSize;
    const extents = locateExtents(map ?? [0, size], size, this.position, end);
    this.advance(end - this.position);
    const mtime = pax.get('mtime');
    const isDevice = type === 'char' || type === 'block';
    return {
      path,
      type: type === 'file' && path.endsWith('/') ? 'dir' : type,
      size,
      extents,
      mode: modeWithoutAcl(count(header.mode, 'mode') & 0o7777, aclIn(pax)),
      uid: identity(pax.get('uid') ?? header.uid, 'owner'),
      gid: identity(pax.get('gid') ?? header.gid, 'group'),
      mtimeNs: mtime
        ? parsePaxTime(mtime)
        : BigInt(Math.sign(header.mtime) * count(Math.abs(header.mtime), 'time')) * NANOSECONDS,
      target: pax.get('linkpath') || header.linkpath,
      device: {
        major: isDevice ? count(header.major, 'device number', 2 ** 12 - 1) : 0,
        minor: isDevice ? count(header.minor, 'device number', 2 ** 20 - 1) : 0,
      },
      hasExtendedAttributes: [...pax.keys()].some((key) =>
        /^(SCHILY|LIBARCHIVE)\.(xattr|acl)\.|^RHT\./.test(key),
      ),
    };
  }

  /** Offsets and lengths, in the header and in the blocks that continue it. */
  private oldSparseMap(header: Buffer): number[] {
    const map: number[] = [];
    for (let block = header, at = 386, end = 482; ; block = this.take(TAR_BLOCK), at = 0, end = 504) {
      for (; at < end && block[at] !== 0; at += 24)
        map.push(readTarNumber(block, at, 12), readTarNumber(block, at + 12, 12));
      if (block[end] === 0) return map;
    }
  }

  private paxSparseMap(
    pax: Map<string, string>,
    records: [string, string][],
    end: number,
  ): number[] | undefined {
    if (pax.get('GNU.sparse.major') === '1') return this.leadingSparseMap(end);
    if (pax.has('GNU.sparse.map')) return pax.get('GNU.sparse.map')!.split(',').map(Number);
    if (!pax.has('GNU.sparse.size')) return undefined;
    return records
      .filter(([key]) => /^GNU\.sparse\.(offset|numbytes)$/.test(key))
      .map(([, value]) => Number(value));
  }

  /** Decimal lines before the data: a count, then that many offsets and lengths. */
  private leadingSparseMap(end: number): number[] {
    const numbers: number[] = [];
    for (let partial = ''; numbers.length < 1 + 2 * (numbers[0] ?? 0);) {
      if (this.position >= end || partial.length > TAR_BLOCK) throw badArchive('a sparse map has no end');
      const lines = (partial + this.take(TAR_BLOCK).toString('latin1')).split('\n');
      partial = lines.pop()!;
      numbers.push(...lines.map((line) => count(line, 'sparse map')));
    }
    return numbers.slice(1, 1 + 2 * numbers[0]!);
  }
}

function locateExtents(map: number[], size: number, stored: number, storedEnd: number): StoredExtent[] {
  const extents: StoredExtent[] = [];
  for (let index = 0, reached = 0; index < map.length; index += 2) {
    const offset = count(map[index], 'sparse map', size);
    const length = count(map[index + 1], 'sparse map', Math.min(size - offset, storedEnd - stored));
    if (offset < reached) throw badArchive('a sparse map is out of order');
    if (length > 0) extents.push({ offset, length, stored });
    reached = offset + length;
    stored += length;
  }
  return extents;
}
