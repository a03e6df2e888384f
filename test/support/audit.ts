import { expect } from 'vitest';
import { BlockMap, fsck, Inode, LogReader } from '../../lib';
import { withVolume } from './manifest';

/**
 * A clean fsck, and a stricter check, which shares no code with it, of what nilfs_cleanerd relies on: the sufile
 * against the logs, and the summaries against the DAT and the block maps. Returns the logs.
 */
export async function audit(image) {
  expect((await fsck(image, { scrub: true })).problems).toEqual([]);
  return withVolume(image, (volume) => {
    const { dat, cpfile, sufile, geometry, superRoot, space, cno } = volume.metadata;
    const reader = new LogReader(volume.device, geometry);
    const logs = [];
    const summarised = new Map();
    const used = [...sufile.usedSegments()];
    expect(sufile.header()).toMatchObject({
      dirtySegments: used.length,
      cleanSegments: geometry.segments - used.length,
    });
    for (const segment of used) {
      const end = geometry.segmentStart(segment) + sufile.usage(segment).blocks;
      const own = [...reader.logsOf(segment)].filter((log) => log.start < end);
      expect(own.reduce((sum, log) => sum + log.header.blocks, 0)).toBe(sufile.usage(segment).blocks);
      for (const log of own) {
        expect(reader.isIntact(log) && reader.summaryIsIntact(log)).toBe(true);
        for (const block of reader.blocks(log)) summarised.set(block.address, block);
        logs.push(log);
      }
    }

    const faults = [];
    const current = new Set();
    const count = (ino, inode) => {
      const blocks = [...new BlockMap(inode.map, ino === 3 ? dat.file.map.space : space).blocks()];
      for (const { level, key, pointer } of blocks) {
        const block = summarised.get(ino === 3 ? pointer : dat.address(pointer));
        const agrees =
          ino === 3
            ? block?.level === level && block.key === key
            : block?.pointer === pointer && (level > 0 ? block.level > 0 : block.key === key);
        if (!agrees || block.ino !== ino)
          faults.push(`inode ${ino}, level ${level}, key ${key} is summarised as ${JSON.stringify(block)}`);
        if (ino !== 3) current.add(pointer);
      }
      return blocks.length;
    };
    [superRoot.dat, superRoot.cpfile, superRoot.sufile].forEach((raw, index) =>
      count(3 + index, Inode.decode(raw)),
    );
    const ifile = volume.metadata.ifile();
    const inodes = [...ifile.pool.allocated()].map((ino) => ifile.find(ino)).filter(Boolean);
    const mapped = inodes.filter(({ type }) => ['file', 'dir', 'symlink'].includes(type));
    expect(cpfile.get(cno)).toMatchObject({
      blocks: mapped.reduce(
        (sum, inode) => sum + count(inode.ino, inode),
        count(6, Inode.decode(cpfile.get(cno).ifile)),
      ),
      inodes: inodes.filter(({ ino }) => ino === 2 || ino >= 11).length,
    });

    for (const block of summarised.values()) {
      if (block.ino !== 3 && dat.entry(block.pointer)?.block !== block.address)
        faults.push(`block ${block.address} is not in the DAT`);
    }
    for (const pointer of dat.pool.allocated()) {
      if (pointer > 0 && (dat.entry(pointer).end === Infinity) !== current.has(pointer))
        faults.push(`virtual block ${pointer} has the wrong lifetime`);
    }
    expect(faults).toEqual([]);
    return logs;
  });
}
