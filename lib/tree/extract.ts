import { Pacer, type TaskOptions } from '../base/pacer.js';
import { type CopyResult, TreeCopy } from './copy.js';
import type { HostSinkOptions } from './host/sink/sink.js';
import { hostIdentity } from './host/stat.js';
import { SharedHostSink } from './host/sink/shared-sink.js';
import { TarSink } from './archive/tar-sink.js';
import { select, type TreeNode } from './tree-node.js';
import { openCompressor } from './archive/compression/compress.js';
import type { Compression } from './archive/compression/formats.js';

export interface TarExtractOptions extends TaskOptions {
  /** The part of the tree to take. A directory gives its contents, and anything else itself. */
  path?: string;
  /** False copies the bytes as they are: unverified, unmended, and with no word of doubts. */
  verify?: boolean;
  /** False leaves out extended attributes, ACLs and capabilities. */
  xattrs?: boolean;
}

export interface ExtractResult extends CopyResult {
  /** Names the files that a repair left partial or unverified. Absent if there are none. */
  warnings?: string[];
}

function warningsOf({ warnings }: { warnings: string[] }): Pick<ExtractResult, 'warnings'> {
  return warnings.length > 0 ? { warnings } : {};
}

export interface ExtractOptions extends TarExtractOptions, Omit<HostSinkOptions, 'spare'> {
  /** A host file that `overwrite` must never replace, such as the image being read. */
  protect?: string;
}

/** Copies a tree into the host directory `destination`, which is made if need be. */
export function extract(
  root: TreeNode,
  destination: string,
  options: ExtractOptions = {},
): Promise<ExtractResult> {
  return copyToHost(root, destination, options).finally(() => root.verifyUndisturbed?.());
}

async function copyToHost(
  root: TreeNode,
  destination: string,
  options: ExtractOptions,
): Promise<ExtractResult> {
  const item = select(root, options.path);
  const sink = new SharedHostSink(destination, {
    ...options,
    spare: options.protect && hostIdentity(options.protect),
  });
  const copy = new TreeCopy(sink, new Pacer(options), options);
  const directory = sink.openRoot(item.node);
  try {
    if (item.node.type === 'dir') {
      await copy.copyContents(item.node, directory, { path: item.path, readsFiles: true });
      sink.closeDirectory(directory, item);
    } else {
      await copy.copyLeaf(directory, item);
    }
    sink.finish();
  } finally {
    sink.close();
  }
  const { entries, bytes, skipped } = copy.result;
  return {
    entries: entries - sink.failures.length,
    bytes: sink.failures.reduce((left, { size }) => Math.max(0, left - size), bytes),
    skipped: [...skipped, ...sink.failures.map(({ path, reason }) => ({ path, reason })), ...sink.incomplete],
    ...warningsOf(copy),
  };
}

/** Writes a tree as a tar archive. `output` must be done with each buffer when it returns. */
export function extractTar(
  root: TreeNode,
  output: (data: Buffer) => void,
  options: TarExtractOptions & { compression?: Compression } = {},
): Promise<ExtractResult> {
  return copyToTar(root, output, options).finally(() => root.verifyUndisturbed?.());
}

async function copyToTar(
  root: TreeNode,
  output: (data: Buffer) => void,
  options: TarExtractOptions & { compression?: Compression },
): Promise<ExtractResult> {
  const item = select(root, options.path);
  const codec = options.compression && openCompressor(options.compression);
  const compress = (data?: Buffer): void => {
    for (const piece of codec!.push(data)) output(piece);
  };
  try {
    const sink = new TarSink(codec ? compress : output, options);
    const copy = new TreeCopy(sink, new Pacer(options), options);
    if (item.node.type === 'dir') {
      sink.openDirectory('', { ...item, name: '.' });
      await copy.copyContents(item.node, '', { path: item.path, readsFiles: true });
    } else {
      await copy.copyLeaf('', item);
    }
    sink.finish();
    if (codec) compress();
    return { ...copy.result, skipped: copy.result.skipped.concat(sink.incomplete), ...warningsOf(copy) };
  } finally {
    codec?.close();
  }
}
