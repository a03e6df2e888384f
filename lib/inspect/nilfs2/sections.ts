import { LfsError } from '../../base/errors.js';
import { formatTime } from '../../base/units.js';
import type { BlockDevice } from '../../device/block-device.js';
import { CPFILE_INO, DAT_INO, IFILE_INO, SUFILE_INO } from '../../format/inode.js';
import type { Ref } from '../../volume/catalog.js';
import { Volume } from '../../volume/volume.js';
import * as files from './files.js';
import * as logs from './logs.js';
import { type DumpRecord, errorRecord, type Records, untilDamage } from '../record.js';
import { Subject } from './subject.js';
import { parseSelector } from '../dump.js';

export interface DumpSection {
  name: string;
  records: Records;
}

type Source = (subject: Subject) => Records;

function info({ device }: Subject): DumpRecord[] {
  const { features, created, written, ...rest } = Volume.open(device).info();
  const time = (date: Date): string => formatTime(date.getTime() / 1000);
  return [
    {
      kind: 'info',
      ...rest,
      features: features.join(',') || 'none',
      created: time(created),
      written: time(written),
    },
  ];
}

const WHOLE: Record<string, Source> = {
  info,
  sb: logs.superblocks,
  sr: files.superRoot,
  segs: logs.segments,
  cpfile: files.cpfile,
  sufile: files.sufile,
  ifile: files.ifile,
  dat: files.dat,
};

const EVERYTHING: Record<string, Source> = {
  ...WHOLE,
  segs: (subject) => logs.segments(subject, true),
  ifile: (subject) => files.ifile(subject, true),
  ...Object.fromEntries(
    [DAT_INO, CPFILE_INO, SUFILE_INO, IFILE_INO].map((ino) => [
      `inode=${ino}`,
      (subject: Subject) => files.inode(subject, ino),
    ]),
  ),
};

const NUMBERED: Record<string, (subject: Subject, number: number) => Records> = {
  inode: files.inode,
  dir: files.directory,
  seg: logs.segment,
  block: logs.block,
};

const SELECTORS = {
  everything: EVERYTHING,
  whole: WHOLE,
  numbered: NUMBERED,
  complaint: 'is not something to dump',
};

/** Damage shows as records of kind `error`. Asking for what does not exist throws, before any output. */
export function dump(device: BlockDevice, selectors: readonly string[], at?: Ref): DumpSection[] {
  const sources = new Map(selectors.flatMap((selector) => parseSelector(selector, SELECTORS)));
  const subject = new Subject(device, at);
  const exists = (probe: () => unknown): void => {
    try {
      probe();
    } catch (error) {
      if (!(error instanceof LfsError) || error.code === 'not-found') throw error;
    }
  };
  exists(() => subject.cno);
  const sections = [...sources].map(([name, source]): DumpSection => {
    if (name.includes('=')) exists(() => source(subject)[Symbol.iterator]().next());
    return { name, records: untilDamage(() => source(subject)) };
  });
  return subject.fault && !sources.has('info')
    ? [{ name: 'info', records: [errorRecord(subject.fault)] }, ...sections]
    : sections;
}
