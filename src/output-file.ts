import fs from 'node:fs';
import { syncDirectoryOf } from '../lib/base/bytes.js';
import { LfsError, onHost } from '../lib/base/errors.js';
import { decodeName, hostPath } from '../lib/base/names.js';
import { standInFor } from '../lib/tree/host-path.js';
import { ClosedPipe, syncIfFile, writeAll } from './output.js';

/** Lets `produce` write the file `path`. One that is there already goes only once the new one is whole. */
export async function withOutputFile<T>(
  path: string,
  overwrite: boolean,
  produce: (output: (data: Buffer) => void) => Promise<T>,
): Promise<T> {
  const action = `create ${path}`;
  const existing = onHost(action, () => fs.statSync(hostPath(path), { throwIfNoEntry: false }));
  if (existing?.isBlockDevice() || existing?.isDirectory())
    throw new LfsError(
      'wrong-type',
      `${path} is a ${existing.isDirectory() ? 'directory' : 'block device'}`,
      'Name a file, or - for stdout.',
    );
  if (existing?.isFile() && !overwrite)
    throw new LfsError('exists', `${path} already exists`, 'Pass --overwrite to replace it.');
  const isStream = existing !== undefined && !existing.isFile();
  const replaced = existing?.isFile() ? decodeName(fs.realpathSync(hostPath(path), 'buffer')) : undefined;
  const written = hostPath(replaced ? standInFor(replaced) : path);
  const fd = onHost(action, () =>
    fs.openSync(written, isStream ? 'w' : 'wx', existing && existing.mode & 0o777),
  );
  try {
    const result = await produce((data) => writeAll(fd, data, path));
    syncIfFile(fd, path);
    if (replaced) onHost(action, () => fs.renameSync(written, hostPath(replaced)));
    if (!isStream) syncDirectoryOf(replaced ?? path);
    return result;
  } catch (error) {
    if (!isStream) fs.rmSync(written, { force: true });
    throw error instanceof ClosedPipe
      ? new LfsError('io', `the reader of ${path} left before the end`)
      : error;
  } finally {
    fs.closeSync(fd);
  }
}
