import { decodePadded } from '../../base/names.js';
import { formatTime } from '../../base/units.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { Records } from '../record.js';
import { readSuperblocks } from '../../bsd/superblock.js';
import { type DumpSection, dumpSections } from '../dump.js';
import { directory, inode, inodes, usageTable, wholeIfile } from './files.js';
import { block, segment, segments } from './segments.js';
import { shown, Subject, words } from './subject.js';

type Source = (subject: Subject) => Records;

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
  probe: (subject: Subject) => subject.ifile,
};

export function dumpBsd(device: BlockDevice, selectors: readonly string[], at?: string): DumpSection[] {
  return dumpSections(SELECTORS, selectors, () => new Subject(device, at)).sections;
}
