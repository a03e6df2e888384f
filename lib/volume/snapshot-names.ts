import { corrupt, LfsError } from '../base/errors.js';
import { hasRawBytes } from '../base/names.js';
import { MIB } from '../base/units.js';
import { emptyMetadataInode, Inode } from '../format/inode.js';
import { decodeSnapshotNames, encodeSnapshotNames, NAMES_INO } from '../format/snapshot-names.js';
import { isSnapshot } from '../metadata/cpfile.js';
import type { Metadata } from '../metadata/metadata.js';
import type { CheckpointWriter } from './write/checkpoint-writer.js';
import { FileEditor } from './write/file-editor.js';
import { InodeContent } from './inode-content.js';

const MAX_NAME_BYTES = 255;
/** Room for a million snapshots with the longest names. */
const MAX_FILE_BYTES = 256 * MIB;

export function checkSnapshotName(name: string): void {
  const fault = /^\d+$|^latest$/.test(name)
    ? 'would be taken for a checkpoint'
    : name.trim() !== name || name === '' || /\p{Cc}/u.test(name) || hasRawBytes(name)
      ? 'must be printable text with no space at either end'
      : Buffer.byteLength(name) > MAX_NAME_BYTES && `is longer than ${MAX_NAME_BYTES} bytes`;
  if (fault)
    throw new LfsError(
      'invalid-argument',
      `the snapshot name "${name}" ${fault}`,
      'Choose one like nightly-2026-03-01.',
    );
}

/** By checkpoint. The kernel knows nothing of names, so those of the snapshots it has released are dropped here. */
export function readSnapshotNames(metadata: Metadata): Map<number, string> {
  const inode = metadata.ifile().find(NAMES_INO);
  if (!inode?.size) return new Map();
  if (inode.size > MAX_FILE_BYTES) throw corrupt('the file of snapshot names has an impossible size');
  const names = decodeSnapshotNames(new InodeContent(inode, metadata.space).readAll());
  for (const cno of names.keys()) {
    const checkpoint = metadata.cpfile.find(cno);
    if (!checkpoint || !isSnapshot(checkpoint)) names.delete(cno);
  }
  return names;
}

export function writeSnapshotNames(writer: CheckpointWriter, names: ReadonlyMap<number, string>): void {
  const { ifile } = writer;
  if (ifile.find(NAMES_INO)?.type !== 'file') {
    if (names.size === 0) return;
    if (!ifile.pool.isAllocated(NAMES_INO)) ifile.pool.mark(NAMES_INO, true);
    ifile.update(NAMES_INO, Inode.decode(emptyMetadataInode(writer.timeNs)));
  }
  const file = new FileEditor(writer, ifile.get(NAMES_INO));
  file.replaceContent(names.size > 0 ? encodeSnapshotNames(names) : Buffer.alloc(0));
  file.finish();
}
