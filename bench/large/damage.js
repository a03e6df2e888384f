// Destroying chosen blocks of a volume in place.
import fs from 'node:fs';
import { lookup, Volume } from '../../dist/lib/index.js';
import { BlockMap } from '../../dist/lib/metadata/block-map.js';

/** `choose` is given ways to find blocks of the newest tree, and returns the addresses to fill with zeros. */
export function destroy(image, choose) {
  const volume = Volume.open(image);
  const { metadata, geometry, reader } = volume.onDisk;
  const { dat, space } = metadata;
  const ifile = metadata.ifile();
  const inoOf = (path) => lookup(volume.root(), path).id;
  const addresses = choose({
    ofFile: (path, key, level) =>
      dat.address(new BlockMap(ifile.get(inoOf(path)).map, space).lookup(key, level)),
    ofInode: (path, level) =>
      dat.address(ifile.file.map.lookup(ifile.pool.layout.entryKey(inoOf(path)), level)),
    ofDat: (path, level) =>
      dat.file.map.lookup(
        dat.pool.layout.entryKey(new BlockMap(ifile.get(inoOf(path)).map, space).lookup(0)),
        level,
      ),
    summaryBefore: (address) =>
      [...reader.logsOf(geometry.segmentOf(address))].findLast(({ start }) => start < address).start,
  });
  volume.close();
  const fd = fs.openSync(image, 'r+');
  for (const address of addresses)
    fs.writeSync(fd, Buffer.alloc(geometry.blockSize), 0, geometry.blockSize, address * geometry.blockSize);
  fs.fsyncSync(fd);
  fs.closeSync(fd);
}
