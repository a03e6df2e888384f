// The content of reserved inode 10. The format has no field for a snapshot's name, so this one is ours.
import { corrupt, LfsError } from '../../base/errors.js';
import { decodeName, encodeName } from '../../base/names.js';
import { checksum } from '../checksum.js';
import { bytes, Struct, u16, u32, u64 } from '../struct.js';

export const NAMES_INO = 10;
const MAGIC = Buffer.from('LFSNAMES');
const VERSION = 1;
const SUM_SEED = 0xffffffff;

const NamesHeader = new Struct(16, { magic: bytes(0, 8), version: u32(8), sum: u32(12, 'hex') });
const NameRecord = new Struct(10, { cno: u64(0), length: u16(8) });

export function encodeSnapshotNames(names: ReadonlyMap<number, string>): Buffer {
  const records = Buffer.concat(
    [...names]
      .sort(([left], [right]) => left - right)
      .flatMap(([cno, text]) => {
        const name = encodeName(text);
        return [NameRecord.encode({ cno, length: name.length }), name];
      }),
  );
  return Buffer.concat([
    NamesHeader.encode({ magic: MAGIC, version: VERSION, sum: checksum(SUM_SEED, records) }),
    records,
  ]);
}

export function decodeSnapshotNames(data: Buffer): Map<number, string> {
  const header = data.length >= NamesHeader.size ? NamesHeader.decode(data) : undefined;
  if (!header?.magic.equals(MAGIC))
    throw corrupt(`inode ${NAMES_INO} holds something other than snapshot names`);
  if (header.version !== VERSION) {
    throw new LfsError(
      'unsupported',
      `the snapshot names are in format ${header.version}, which is newer than this program`,
      'Upgrade lfs.',
    );
  }
  if (header.sum !== checksum(SUM_SEED, data.subarray(NamesHeader.size)))
    throw corrupt('the snapshot names have a bad checksum');
  const names = new Map<number, string>();
  for (let at = NamesHeader.size; at < data.length;) {
    const start = at + NameRecord.size;
    const record = start <= data.length ? NameRecord.decode(data, at) : undefined;
    if (!record || start + record.length > data.length)
      throw corrupt('the snapshot names end inside a record');
    names.set(record.cno, decodeName(data, start, (at = start + record.length)));
  }
  return names;
}
