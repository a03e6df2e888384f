/* eslint-disable no-control-regex -- Magic numbers are bytes. */

/** Each is named as its program is. Those without `suffixes` are only read. */
const FORMATS = {
  gzip: { magic: /^\x1f\x8b/, suffixes: /\.(gz|tgz|taz)$/i },
  xz: { magic: /^\xfd7zXZ\0/, suffixes: /\.(xz|txz)$/i },
  // A stream may begin with a frame that is to be skipped.
  zstd: { magic: /^(\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18)/, suffixes: /\.(zst|zstd|tzst)$/i },
  bzip2: { magic: /^BZh[1-9]/, suffixes: /\.(bz2|tbz2?|tb2|tz2)$/i },
  compress: { magic: /^\x1f\x9d/ },
  lzma: { magic: /^\x5d\0\0/ },
  lzip: { magic: /^LZIP/ },
  lzop: { magic: /^\x89LZO/ },
  lz4: { magic: /^(\x04\x22\x4d|\x02\x21\x4c)\x18/ },
};

export type ReadCompression = keyof typeof FORMATS;
export type Compression = 'gzip' | 'xz' | 'zstd' | 'bzip2';

const formats = Object.entries(FORMATS) as [ReadCompression, { magic: RegExp; suffixes?: RegExp }][];

export function compressionOf(head: Buffer): ReadCompression | undefined {
  return formats.find(([, { magic }]) => magic.test(head.toString('latin1', 0, 8)))?.[0];
}

export function compressionNamedBy(path: string): Compression | undefined {
  return formats.find(([, { suffixes }]) => suffixes?.test(path))?.[0] as Compression | undefined;
}
