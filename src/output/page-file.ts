// Where --html puts its page. An earlier page may be replaced, but a mistyped name must not cost a file.
import fs from 'node:fs';
import { LfsError, onHost } from '../../lib/base/errors.js';
import { hostPath } from '../../lib/base/names.js';
import { KIB } from '../../lib/base/units.js';
import { type BlockDevice, readBytes } from '../../lib/device/block-device.js';
import { FileDevice } from '../../lib/device/host/file-device.js';
import { isSameHostFile } from '../../lib/tree/host/stat.js';
import { holdsKnownFormat } from '../../lib/volume/occupants.js';
import { keepStdoutPrivate, withOutputFile } from './output-file.js';
import { write } from './output.js';
import { usageError } from './report.js';

/** In the head of every page. */
export const PAGE_MARK = '<meta name="generator" content="lfs">';
/** The pages of 0.1.0 have no mark, but this is in their style sheet. */
const OLD_PAGE_MARK = '; --snapshotsTotal: #';

function contentOf(path: string): 'nothing' | 'page' | 'image' | 'other' {
  const stats = onHost(`create ${path}`, () => fs.statSync(hostPath(path), { throwIfNoEntry: false }));
  if (stats?.isBlockDevice()) return 'image';
  if (stats?.isDirectory())
    throw new LfsError('wrong-type', `${path} is a directory`, 'Name a file for --html.');
  if (!stats?.isFile() || stats.size === 0) return 'nothing';
  const file = FileDevice.open(path);
  try {
    if (holdsKnownFormat(file)) return 'image';
    const head = readBytes(file, 0, Math.min(file.size, KIB)).toString('latin1');
    const isMarked = head.includes(PAGE_MARK) || head.includes(OLD_PAGE_MARK);
    return head.startsWith('<!doctype html>') && isMarked ? 'page' : 'other';
  } finally {
    file.close();
  }
}

/** Refuses a wrong `path` before any work is done, and gives what writes the page there. `-` is stdout. */
export function pageWriter(
  path: string,
  source: BlockDevice,
  { overwrite, json }: { overwrite?: boolean; json?: boolean },
): (page: string) => Promise<void> {
  if (path === '-') {
    if (json) throw usageError('the page and the JSON cannot both go to stdout', 'Leave out --json.');
    return async (page) => {
      keepStdoutPrivate(source);
      write(page);
    };
  }
  const content = isSameHostFile(path, source.hostFile) ? 'image' : contentOf(path);
  if (content === 'image')
    throw usageError(`${path} is a disk image or an archive, not a page`, 'Name another file for --html.');
  if (content === 'other' && !overwrite)
    throw new LfsError(
      'exists',
      `${path} already exists, and is not a page that lfs wrote`,
      'Name another file, or pass --overwrite to replace it.',
    );
  return (page) =>
    withOutputFile(path, { overwrite: true, source }, async (output) => output(Buffer.from(page)));
}
