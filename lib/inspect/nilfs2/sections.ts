import { formatTime } from '../../base/units.js';
import type { BlockDevice } from '../../device/block-device.js';
import { CPFILE_INO, DAT_INO, IFILE_INO, SUFILE_INO } from '../../format/inode.js';
import type { Ref } from '../../volume/catalog.js';
import { Volume } from '../../volume/volume.js';
import * as files from './files.js';
import * as logs from './logs.js';
import { type DumpRecord, errorRecord, type Records } from '../record.js';
import { Subject } from './subject.js';
import { type DumpSection, dumpSections } from '../dump.js';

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
  probe: (subject: Subject) => subject.cno,
};

export function dump(device: BlockDevice, selectors: readonly string[], at?: Ref): DumpSection[] {
  const { subject, sections } = dumpSections(SELECTORS, selectors, () => new Subject(device, at));
  return subject.fault && !sections.some(({ name }) => name === 'info')
    ? [{ name: 'info', records: [errorRecord(subject.fault)] }, ...sections]
    : sections;
}
