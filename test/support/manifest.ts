// A tree as plain data, by path. A file's hash covers its non-zero 4 KiB pages, each after its offset.
import { createHash } from 'node:crypto';
import fs from 'node:fs';
import { openHostTree, Volume, walk } from '../../lib';

const PAGE = 4096;
const ZEROS = Buffer.alloc(PAGE);

/** The tests know what a file should hold, so they judge it themselves where its log has failed. */
export const DESPITE_DOUBTS = { onDoubt() {} };

function hashOf(node) {
  const hash = createHash('sha256');
  const content = node.open(DESPITE_DOUBTS);
  const offset = Buffer.alloc(8);
  let reached = 0;
  for (const extent of content.extents()) {
    const end = Math.min(node.size, Math.ceil((extent.offset + extent.length) / PAGE) * PAGE);
    for (
      let start = Math.max(reached, extent.offset - (extent.offset % PAGE));
      start < end;
      start += 256 * PAGE
    ) {
      const chunk = Buffer.allocUnsafe(Math.min(256 * PAGE, end - start));
      content.read(chunk, start);
      for (let at = 0; at < chunk.length; at += PAGE) {
        const page = chunk.subarray(at, at + PAGE);
        offset.writeBigUInt64LE(BigInt(start + at));
        if (!page.equals(ZEROS.subarray(0, page.length))) hash.update(offset).update(page);
      }
    }
    reached = end;
  }
  content.close();
  return hash.digest('hex');
}

export function describeNode(node) {
  const { type, uid, gid } = node;
  return {
    type,
    mode: node.mode.toString(8).padStart(4, '0'),
    uid,
    gid,
    mtime_ns: String(node.mtimeNs),
    ...(type === 'file' && { nlink: node.links, size: node.size, sha256: hashOf(node) }),
    ...(type === 'symlink' && { target: node.readLink() }),
    ...(node.device && { rdev: [node.device.major, node.device.minor] }),
  };
}

export function manifestOf(root) {
  const manifest = {};
  for (const step of walk(root)) {
    if (step.kind === 'error') throw new Error(`${step.path}: ${step.error.message}`);
    if (step.kind !== 'leave') manifest[step.path] = describeNode(step.node);
  }
  return manifest;
}

export const manifestOfDirectory = (path) => manifestOf(openHostTree(path));

export function withVolume(image, use, options = {}) {
  const volume = Volume.open(image, options);
  try {
    return use(volume);
  } finally {
    volume.close();
  }
}

export const manifestOfImage = (image, ref?) => withVolume(image, (volume) => manifestOf(volume.root(ref)));

/** The manifest of every snapshot, by checkpoint. */
export const snapshotManifests = (image) =>
  withVolume(image, (volume) =>
    Object.fromEntries(volume.snapshots().map(({ cno }) => [cno, manifestOf(volume.root(cno))])),
  );

export function readManifest(file) {
  const lines = fs.readFileSync(file, 'utf8').split('\n').filter(Boolean);
  return Object.fromEntries(lines.map((line) => JSON.parse(line)).map(({ path, ...facts }) => [path, facts]));
}

/** `change` returns the entry to keep, or nothing to drop it. */
export function mapManifest(manifest, change) {
  return Object.fromEntries(
    Object.entries(manifest)
      .map(([path, entry]) => [path, change(entry, path)])
      .filter(([, entry]) => entry),
  );
}

export function textOf(node) {
  const content = node.open();
  const data = Buffer.alloc(node.size);
  content.read(data, 0);
  content.verify?.();
  content.close();
  return String(data);
}
