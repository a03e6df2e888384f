// When a scrub last read each segment. The file has a slot for each, with a checksum of its own, so that it can be updated in
// place, and damage costs only the slots that it hits. docs/format.md has the layout.
import { checksum } from '../checksum.js';
import { type Decoded, Struct, u16, u32, u64 } from '../struct.js';

const VERSION = 1;

/** The segment was read, and could not or need not be sealed. */
export const LEFT_UNSEALED = 1;
/** It has rot that was not mended, in blocks that are needed. */
export const HAS_OPEN_ROT = 2;

const Slot = new Struct(40, {
  sum: u32(0, 'hex'),
  version: u16(4),
  flags: u16(6, ['left-unsealed', 'open-rot']),
  /** When the scrub that read it began, in milliseconds since 1970. */
  readAt: u64(8),
  /** These three say which use of the segment that was. The last two are from the sufile. */
  sequence: u64(16),
  modified: u64(24, 'time'),
  blocks: u32(32),
  /** Stands for the rot that was left in it, or is 0. */
  rotSum: u32(36, 'hex'),
});
export type ProgressSlot = Omit<Decoded<typeof Slot>, 'sum' | 'version'>;
export const SLOT_BYTES = Slot.size;

/** The seed ties a slot to its volume and its place. */
const sumOf = (slot: Buffer, segment: number, crcSeed: number): number =>
  checksum((crcSeed + segment) >>> 0, slot.subarray(Slot.fields.version.offset));

export function encodeSlot(values: ProgressSlot, segment: number, crcSeed: number): Buffer {
  const slot = Slot.encode({ ...values, version: VERSION });
  return Slot.encode({ sum: sumOf(slot, segment, crcSeed) }, slot);
}

/** Undefined unless the file has an intact slot for the segment, in this version. */
export function decodeSlot(file: Buffer, segment: number, crcSeed: number): ProgressSlot | undefined {
  const slot = file.subarray(segment * SLOT_BYTES, (segment + 1) * SLOT_BYTES);
  const values = slot.length === SLOT_BYTES ? Slot.decode(slot) : undefined;
  return values?.version === VERSION && values.sum === sumOf(slot, segment, crcSeed) ? values : undefined;
}
