import { attempt, LfsError, orUndefined } from '../../base/errors.js';
import { decodePadded } from '../../base/names.js';
import { formatTime } from '../../base/units.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { Field } from '../../format/struct.js';
import type { DumpSection } from '../../inspect/dump.js';
import {
  type DumpValue,
  errorRecord,
  fieldsOf,
  type Records,
  Shown,
  untilDamage,
} from '../../inspect/record.js';
import { scanDirectory } from '../directory.js';
import { BsdFile } from '../file.js';
import type { Ifile } from '../ifile.js';
import { IFILE_INO, type Layout, SEGMENT_DIRTY, wordAt } from '../layout.js';
import { hasIntactData, type PartialSegment, partialsIn, readInodes } from '../partial-segment.js';
import { readSuperblocks } from '../superblock.js';
import { BsdVolume } from '../volume.js';
import { parseSelector } from '../../inspect/selector.js';

/** Opens only what a section needs, so that damage elsewhere does not hide it. */
class Subject {
  private openVolume?: BsdVolume;
  private openIfile?: Ifile;
  private roles?: Map<number, string>;

  constructor(
    readonly device: BlockDevice,
    private readonly at?: string,
  ) {}

  get volume(): BsdVolume {
    return (this.openVolume ??= new BsdVolume(this.device));
  }

  get ifile(): Ifile {
    return (this.openIfile ??= this.volume.ifile(this.at));
  }

  /** What became of the partial segments after the checkpoint, by address. */
  get tail(): Map<number, string> {
    const { applied, dropped } = this.volume.tail;
    return (this.roles ??= new Map([
      ...applied.map(({ address }) => [address, 'rolled-forward'] as const),
      ...dropped.map(({ address }) => [address, 'dropped'] as const),
    ]));
  }
}

type Source = (subject: Subject) => Records;

function missing(what: string): LfsError {
  return new LfsError('not-found', `there is no ${what}`, '`lfs dump IMAGE ifile` shows what there is.');
}

/** Leaves out the fields that this variant lacks. */
function shown(
  { fields }: { fields: Record<string, Field<unknown>> },
  values: object,
): Record<string, DumpValue> {
  return fieldsOf(
    { fields },
    Object.fromEntries(Object.entries(values).filter(([name]) => fields[name]?.size)),
  );
}

function list(numbers: number[]): Shown {
  return new Shown(numbers.join(',') || 'none', numbers);
}

function words(layout: Layout, raw: Buffer): Shown {
  return list(
    Array.from({ length: raw.length / layout.word.size }, (_, index) => wordAt(layout, raw, index)),
  );
}

function* info({ volume }: Subject): Records {
  const { features, written, ...rest } = volume.info();
  yield {
    kind: 'info',
    ...rest,
    created: undefined,
    features: features.join(','),
    written: formatTime(written.getTime() / 1000),
  };
}

function* superblocks({ device }: Subject): Records {
  for (const [copy, { offset, found, fault }] of readSuperblocks(device).entries()) {
    if (found) {
      const { layout, fields } = found;
      yield {
        kind: 'superblock',
        copy,
        offset,
        ...shown(layout.superblock, fields),
        copies: words(layout, fields.copies),
        lastMounted: decodePadded(fields.lastMounted),
      };
    }
    if (fault) yield { kind: 'error', copy, offset, message: `this superblock is unusable: ${fault}` };
  }
}

function* usageTable({ ifile }: Subject): Records {
  const { layout, superblock } = ifile.disk;
  yield { kind: 'cleaner', ...shown(layout.cleanerInfo, ifile.cleanerInfo()) };
  for (let segment = 0; segment < superblock.segments; segment++)
    yield { kind: 'usage', segment, ...shown(layout.usage, ifile.usage(segment)) };
}

function* wholeIfile(subject: Subject): Records {
  const { ifile } = subject;
  yield* inode(subject, IFILE_INO);
  yield* untilDamage(() => usageTable(subject));
  for (let ino = 0; ino < ifile.mapSize; ino++) {
    const entry = ifile.mapEntry(ino);
    const now = ino > IFILE_INO ? ifile.addressOf(ino) : entry.address;
    yield {
      kind: 'imap',
      ino,
      ...shown(ifile.disk.layout.mapEntry, entry),
      rolledTo: now === entry.address ? undefined : now,
    };
  }
}

function* inode({ ifile }: Subject, ino: number): Records {
  const { disk } = ifile;
  const address = ifile.addressOf(ino);
  if (address === 0) throw missing(`inode ${ino}`);
  const fields = ifile.inode(ino);
  yield {
    kind: 'inode',
    ...shown(disk.layout.inode, fields),
    address,
    pointers: words(disk.layout, fields.pointers),
  };
  const file = new BsdFile(disk, fields);
  if (file.type === 'symlink') yield { kind: 'link', ino, target: file.readLink() };
  for (const block of file.blocks()) yield { kind: block.level > 0 ? 'indirect' : 'data', ino, ...block };
}

function* directory({ ifile }: Subject, ino: number): Records {
  const file = ifile.addressOf(ino) === 0 ? undefined : ifile.open(ino);
  if (file?.type !== 'dir') throw missing(`directory with inode ${ino}`);
  for (const item of scanDirectory(file))
    yield 'error' in item
      ? errorRecord(item.error, { directory: ino })
      : { kind: 'entry', directory: ino, ...item };
}

function* inodes(subject: Subject): Records {
  const { ifile } = subject;
  for (const ino of ifile.numbers()) {
    if (ifile.addressOf(ino) === 0) continue;
    yield* untilDamage(() => inode(subject, ino), { ino });
    if (orUndefined(() => ifile.open(ino))?.type === 'dir') yield* directory(subject, ino);
  }
}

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

function* segment(subject: Subject, number: number, detailed = true): Records {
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
function* segments(subject: Subject, everything = false): Records {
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
function* block({ volume: { disk }, ifile }: Subject, address: number): Records {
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

const WHOLE: Record<string, Source> = {
  info,
  sb: superblocks,
  ifile: wholeIfile,
  sufile: usageTable,
  segs: segments,
  inodes,
};

const EVERYTHING: Record<string, Source> = {
  info,
  sb: superblocks,
  ifile: wholeIfile,
  segs: (subject) => segments(subject, true),
  inodes,
};

const NUMBERED: Record<string, (subject: Subject, number: number) => Records> = {
  inode,
  dir: directory,
  seg: segment,
  block,
};

const SELECTORS = {
  everything: EVERYTHING,
  whole: WHOLE,
  numbered: NUMBERED,
  complaint: 'is not something that a BSD-LFS volume has',
};

/** Damage shows as records of kind `error`. Asking for what does not exist throws, before any output. */
export function dumpBsd(device: BlockDevice, selectors: readonly string[], at?: string): DumpSection[] {
  const sources = new Map(selectors.flatMap((selector) => parseSelector(selector, SELECTORS)));
  const subject = new Subject(device, at);
  const mustExist = (probe: () => unknown): void => {
    const result = attempt(probe);
    if (result instanceof LfsError && result.code === 'not-found') throw result;
  };
  mustExist(() => subject.ifile);
  return [...sources].map(([name, source]) => {
    if (name.includes('=')) mustExist(() => source(subject)[Symbol.iterator]().next());
    return { name, records: untilDamage(() => source(subject)) };
  });
}
