// The content of reserved inode 9: the files that a repair could not vouch for. Linux never looks at it.
import { corrupt, LfsError } from '../../base/errors.js';
import { checksum } from '../checksum.js';
import { bytes, Struct, u16, u32, u64 } from '../struct.js';

export const DOUBTS_INO = 9;
const MAGIC = Buffer.from('LFSDOUBT');
const VERSION = 1;
const SUM_SEED = 0xffffffff;

/**
 * From the mildest. An `unverified` file read well, in a log whose checksum is out of reach because other sectors
 * did not. A `partial` one has lost known bytes or names. A `doubtful` one may be wrong anywhere.
 */
export const DOUBT_STATES = ['unverified', 'partial', 'doubtful'] as const;
export type DoubtState = (typeof DOUBT_STATES)[number];

export interface Doubt {
  ino: number;
  state: DoubtState;
  /** It concerns the checkpoints [from, until). Those after `recorded` count only while the file is not rewritten. */
  from: number;
  until: number;
  /** The checkpoint that the repair made, and the file's generation and size in that. */
  recorded: number;
  generation: number;
  size: number;
  /** Makes it a blanket over so many inodes from `ino` on, all in one group. That has no generation or size. */
  count?: number;
}

export const INODES_PER_BLANKET = 256;
export const groupOfInode = (ino: number): number => Math.floor(ino / INODES_PER_BLANKET);

export class DoubtIndex {
  private readonly groups = new Map<number, Doubt[]>();

  constructor(doubts: Iterable<Doubt>) {
    for (const doubt of doubts) this.add(doubt);
  }

  get isEmpty(): boolean {
    return this.groups.size === 0;
  }

  add(doubt: Doubt): void {
    const group = groupOfInode(doubt.ino);
    if (!this.groups.get(group)?.push(doubt)) this.groups.set(group, [doubt]);
  }

  about(wanted: number): Doubt[] {
    const near = this.groups.get(groupOfInode(wanted));
    return near?.filter(({ ino, count }) => wanted >= ino && wanted < ino + (count || 1)) ?? [];
  }
}

/** A log whose checksum fails, and whose files all have their doubts. Its blocks may be moved. */
export interface FailedLog {
  start: number;
  dataSum: number;
  /** What its bytes summed to then, which shows any damage since. */
  foundSum?: number;
}

export interface DoubtTable {
  doubts: Doubt[];
  logs: FailedLog[];
}

const Header = new Struct(24, {
  magic: bytes(0, 8),
  version: u32(8),
  sum: u32(12, 'hex'),
  doubts: u32(16),
  logs: u32(20),
});
const DoubtRecord = new Struct(48, {
  ino: u64(0),
  from: u64(8),
  until: u64(16),
  recorded: u64(24),
  size: u64(32),
  generation: u32(40),
  state: u16(44),
  count: u16(46),
});
const LogRecord = new Struct(16, { start: u64(0), dataSum: u32(8, 'hex'), foundSum: u32(12, 'hex') });

const SUMMED_FROM = Header.fields.doubts.offset;

export function encodeDoubts({ doubts, logs }: DoubtTable): Buffer {
  const data = Buffer.concat([
    Header.encode({ magic: MAGIC, version: VERSION, doubts: doubts.length, logs: logs.length }),
    ...doubts.map((doubt) => DoubtRecord.encode({ ...doubt, state: DOUBT_STATES.indexOf(doubt.state) })),
    ...logs.map((log) => LogRecord.encode(log)),
  ]);
  return Header.encode({ sum: checksum(SUM_SEED, data.subarray(SUMMED_FROM)) }, data);
}

/** Whatever follows the last record is ignored. */
export function decodeDoubts(data: Buffer): DoubtTable {
  const header = data.length >= Header.size ? Header.decode(data) : undefined;
  if (!header?.magic.equals(MAGIC)) throw corrupt(`inode ${DOUBTS_INO} holds something other than doubts`);
  if (header.version !== VERSION) {
    throw new LfsError(
      'unsupported',
      `the list of doubtful files is in format ${header.version}, which is newer than this program`,
      'Upgrade lfs.',
    );
  }
  const logsAt = Header.size + header.doubts * DoubtRecord.size;
  const end = logsAt + header.logs * LogRecord.size;
  if (end > data.length || header.sum !== checksum(SUM_SEED, data.subarray(SUMMED_FROM, end)))
    throw corrupt('the list of doubtful files has a bad checksum');
  return {
    doubts: Array.from({ length: header.doubts }, (_, index) => {
      const { state, count, ...record } = DoubtRecord.decode(data, Header.size + index * DoubtRecord.size);
      const doubt: Doubt = { ...record, state: DOUBT_STATES[state] ?? 'doubtful' };
      if (count > 0) doubt.count = Math.min(count, INODES_PER_BLANKET - (doubt.ino % INODES_PER_BLANKET));
      return doubt;
    }),
    logs: Array.from({ length: header.logs }, (_, index) =>
      LogRecord.decode(data, logsAt + index * LogRecord.size),
    ),
  };
}

export function worse<State extends DoubtState | undefined>(
  left: DoubtState | undefined,
  right: State,
): DoubtState | State {
  return left && DOUBT_STATES.indexOf(left) > DOUBT_STATES.indexOf(right!) ? left : right;
}

/** What `holds` needs to know of a file in one checkpoint. */
export interface DoubtedFile {
  generation: number;
  size: number;
  /** The checkpoint in which each of its data blocks was written. */
  births(): number[];
}

/** Whether a doubt about the file's inode number concerns this file, in checkpoint `cno`. */
export function holds(doubt: Doubt, cno: number, file: DoubtedFile, blockSize: number): boolean {
  if (cno < doubt.from || cno >= doubt.until) return false;
  if (cno <= doubt.recorded) return true;
  if (!doubt.count && file.generation !== doubt.generation) return false;
  const births = file.births();
  if (births.some((birth) => birth <= doubt.recorded)) return true;
  // With none of the old blocks left, a hole may still be where the loss was.
  const hasHoles = births.length * blockSize < file.size;
  return (
    (births.length === 0 && (!!doubt.count || file.size === doubt.size)) ||
    (hasHoles && doubt.state === 'partial')
  );
}
