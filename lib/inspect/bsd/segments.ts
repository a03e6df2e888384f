import { LfsError, orUndefined } from '../../base/errors.js';
import { errorRecord, type Records, untilDamage } from '../record.js';
import { SEGMENT_DIRTY } from '../../bsd/layout.js';
import { hasIntactData, type PartialSegment, partialsIn, readInodes } from '../../bsd/partial-segment.js';
import { list, missing, shown, type Subject } from './subject.js';

function* partialSegment(
  { volume: { disk } }: Subject,
  partial: PartialSegment,
  state: string | undefined,
  detailed: boolean,
): Records {
  const { address, end, summary } = partial;
  const intact = hasIntactData(disk, partial);
  yield {
    kind: 'partial',
    address,
    end,
    ...shown(disk.layout.summary, summary),
    dataChecksum: intact ? 'ok' : 'bad',
    state,
  };
  for (const { address, count } of partial.inodeBlocks) {
    const held = readInodes(disk, address, count);
    yield {
      kind: 'inodes',
      address,
      inos: list(held.map(({ ino }) => ino)),
      generations: list(held.map(({ generation }) => generation)),
    };
  }
  for (const { finfo, blocks } of partial.files) {
    yield { kind: 'finfo', ...shown(disk.layout.finfo, finfo) };
    if (detailed) for (const block of blocks) yield { kind: 'binfo', ino: finfo.ino, ...block };
  }
}

export function* segment(subject: Subject, number: number, detailed = true): Records {
  const { disk } = subject.volume;
  if (number >= disk.superblock.segments) throw missing(`segment ${number}`);
  yield { kind: 'segment', segment: number, address: disk.segmentStart(number) };
  let index = 0;
  let address = disk.firstPartial(number);
  for (const partial of partialsIn(disk, number)) {
    const covered = orUndefined(() => subject.ifile.coversPartial(number, index, address));
    if (partial instanceof LfsError) {
      if (covered) yield errorRecord(partial, { segment: number });
      return;
    }
    const state = covered
      ? 'checkpointed'
      : (subject.tail.get(address) ?? (covered === false ? 'stale' : undefined));
    yield* partialSegment(subject, partial, state, detailed);
    index++;
    address = partial.end;
  }
}

/** The segments in use, or with `everything` also those that only hold stale summaries. */
export function* segments(subject: Subject, everything = false): Records {
  const { disk } = subject.volume;
  for (
    let number = 0;
    number < disk.superblock.segments && disk.segmentStart(number) * disk.unit < disk.presentSize;
    number++
  ) {
    const dirty = orUndefined(() => (subject.ifile.usage(number).flags & SEGMENT_DIRTY) !== 0);
    const isWritten = (): boolean => !(partialsIn(disk, number).next().value instanceof LfsError);
    if (
      dirty ||
      subject.tail.has(disk.firstPartial(number)) ||
      ((everything || dirty === undefined) && isWritten())
    )
      yield* untilDamage(() => segment(subject, number, everything), { segment: number });
  }
}

/** What the summaries say is at a disk address. */
export function* block({ volume: { disk }, ifile }: Subject, address: number): Records {
  const number = disk.segmentOf(address);
  if (number < 0 || number >= disk.superblock.segments) throw missing(`address ${address} in any segment`);
  const place = { kind: 'block', address, segment: number };
  const holds = (start: number, length: number): boolean =>
    address >= start && address < start + disk.units(length);
  for (const partial of partialsIn(disk, number)) {
    if (partial instanceof LfsError) break;
    if (holds(partial.address, disk.summarySize)) return yield { ...place, role: 'summary' };
    for (const { address: start, count } of partial.inodeBlocks) {
      if (!holds(start, disk.inodeBlockSize)) continue;
      const live = readInodes(disk, start, count).some(({ ino }) => ifile.addressOf(ino) === start);
      return yield { ...place, role: 'inodes', live };
    }
    for (const { finfo, blocks } of partial.files) {
      const found = blocks.find((block) => holds(block.address, block.length));
      if (!found) continue;
      let live = false;
      if (ifile.addressOf(finfo.ino) !== 0)
        for (const own of ifile.open(finfo.ino).blocks()) live ||= own.address === found.address;
      return yield {
        ...place,
        role: found.key < 0 ? 'indirect' : 'data',
        ino: finfo.ino,
        key: found.key,
        live,
      };
    }
  }
  yield { ...place, role: address < disk.firstPartial(number) ? 'reserved' : 'unused' };
}
