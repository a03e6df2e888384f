// A tree is a Map from each path to a digest, which is equal exactly when type and contents are.
import { createHash } from 'node:crypto';
import fs from 'node:fs';

const PAGE = 4096;
const ZEROS = Buffer.alloc(PAGE);

export const DIRECTORY = 'dir';
/** Stands for whatever the workload never makes: a device, or a file that damage has made huge. */
export const ALIEN = 'alien';
export const MAX_FILE_BYTES = 8 << 20;

/** The hash is that of support/guest/manifest.py, so that Linux's view can be compared. */
export function fileDigest(data) {
  const hash = createHash('sha256');
  const offset = Buffer.alloc(8);
  for (let at = 0; at < data.length; at += PAGE) {
    const page = data.subarray(at, at + PAGE);
    offset.writeUInt32LE(at);
    if (ZEROS.compare(page, 0, page.length, 0, page.length) !== 0) hash.update(offset).update(page);
  }
  return `file ${data.length} ${hash.digest('hex')}`;
}

export const linkDigest = (target) => (/^[ -~]+$/.test(target) ? `link ${target}` : ALIEN);

export function treeOfManifest(file) {
  const digestOf = ({ type, size, sha256, target }) => {
    if (type === 'file' && size <= MAX_FILE_BYTES) return `file ${size} ${sha256}`;
    return type === 'symlink' ? linkDigest(target) : type === 'dir' ? DIRECTORY : ALIEN;
  };
  const lines = fs.readFileSync(file, 'utf8').split('\n').filter(Boolean);
  return new Map(lines.map((line) => JSON.parse(line)).map((entry) => [entry.path, digestOf(entry)]));
}

/** Reads a host directory and deletes it. Damage can leave any bytes in a name, and any mode. */
export function consumeDirectory(top) {
  const tree = new Map();
  const visit = (path) => {
    const host = Buffer.concat([Buffer.from(top), Buffer.from(path, 'latin1')]);
    const stats = fs.lstatSync(host);
    if (!stats.isSymbolicLink() && (stats.mode & 0o600) !== 0o600) fs.chmodSync(host, 0o700);
    if (stats.isDirectory()) {
      fs.chmodSync(host, 0o700);
      if (path) tree.set(path, DIRECTORY);
      for (const name of fs.readdirSync(host, 'latin1')) visit(`${path}/${name}`);
      return fs.rmdirSync(host);
    }
    if (stats.isSymbolicLink()) tree.set(path, linkDigest(fs.readlinkSync(host, 'latin1')));
    else if (!stats.isFile() || stats.size > MAX_FILE_BYTES) tree.set(path, ALIEN);
    else tree.set(path, fileDigest(fs.readFileSync(host)));
    fs.unlinkSync(host);
  };
  if (fs.existsSync(top)) visit('');
  return tree;
}

/** The directories above a path, the root last. */
export function ancestorsOf(path) {
  const above = [];
  for (let end = path.lastIndexOf('/'); end > 0; end = path.lastIndexOf('/', end - 1))
    above.push(path.slice(0, end));
  return [...above, '/'];
}
