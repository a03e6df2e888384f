import { attempt, LfsError } from '../../base/errors.js';
import { decodePadded } from '../../base/names.js';
import { formatTime } from '../../base/units.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { DumpSection } from '../nilfs2/sections.js';
import { type Records, untilDamage } from '../record.js';
import { readSuperblocks } from '../../bsd/superblock.js';
import { parseSelector } from '../dump.js';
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
