// Writes the corrections to one checkpoint's tree.
import { emptyMetadataInode, Inode, MAP_ROOT_SIZE } from '../../format/inode.js';
import { mapFields } from '../../metadata/block-file.js';
import { BlockMapEditor, type ClaimedBlock } from '../../metadata/block-map-editor.js';
import type { PointerSource } from '../../metadata/block-space.js';
import { Ifile } from '../../metadata/ifile.js';
import type { CheckpointWriter } from '../../volume/write/checkpoint-writer.js';
import { DirectoryEditor } from '../../volume/write/directory-editor.js';
import { PATCH_CNO } from '../model/evidence.js';
import type { BlockSource, Facts } from '../model/facts.js';
import type { CheckedTree } from '../model/diagnosis.js';

/** The inode from which a repaired ifile starts. */
export function ifileToRepair(tree: CheckedTree, timeNs: bigint): Buffer {
  return tree.ifile.file.count === undefined ? emptyMetadataInode(timeNs) : tree.checkpoint.ifile;
}

class TreeRepair {
  constructor(
    private readonly writer: CheckpointWriter,
    private readonly tree: CheckedTree,
    private readonly ifile: Ifile,
    private readonly pointers: PointerSource,
    private readonly finfoCno: (pointer: number) => number,
  ) {}

  /** Returns the checkpoint's totals, without what the ifile itself has grown by. */
  run(): { inodes: number; blocks: number } {
    const { tree, ifile } = this;
    const { file, pool } = ifile;
    for (const [key, source] of tree.ifile.file.count === undefined ? tree.ifile.file.blocks : []) {
      if (typeof source === 'number') file.map.set(key, source);
      else source.copy(file.edit(key));
    }
    for (const [key, block] of tree.bookkeeping) block.copy(file.edit(key));
    for (const ino of tree.cleared)
      pool
        .edit(ino)
        .fill(0, pool.layout.entryOffset(ino), pool.layout.entryOffset(ino) + pool.layout.entrySize);
    const totals = tree.totals();
    for (const facts of tree.inodes.notable()) totals.blocks += this.repairInode(facts) - facts.blocks;
    return totals;
  }

  append(blocks: ClaimedBlock[]): void {
    for (const block of blocks)
      this.writer.builder.append(block.ino, block, block.encode(), this.finfoCno(block.pointer));
  }

  /** Returns how many blocks it has. */
  private repairInode(facts: Facts): number {
    const { tree, ifile } = this;
    const links = tree.linksOf(facts);
    const data = tree.rewritten.has(facts) ? this.directoryBlocks(facts) : facts.data;
    if (!data) {
      if (facts.fixed || links !== facts.links) ifile.update(facts.ino, { ...facts.fixed, links });
      return facts.blocks;
    }
    const map = new BlockMapEditor(Buffer.alloc(MAP_ROOT_SIZE), ifile.space, this.pointers);
    for (const [key, source] of data) {
      const pointer = typeof source === 'number' ? source : this.pointers.allocate();
      if (typeof source !== 'number')
        this.writer.builder.append(facts.ino, { pointer, key, level: 0 }, source, this.finfoCno(pointer));
      map.set(key, pointer);
    }
    this.append(map.claimNodes(facts.ino));
    const inode: Inode = { ...tree.inodeOf(facts), links, ...mapFields(0, map) };
    ifile.update(
      facts.ino,
      facts.type === 'dir' ? { ...inode, size: data.size * ifile.space.blockSize } : inode,
    );
    return map.growth;
  }

  private directoryBlocks(facts: Facts): Map<number, BlockSource> {
    const directory = DirectoryEditor.create(
      facts.ino,
      (facts.parent ?? facts).ino,
      this.ifile.space.blockSize,
    );
    for (const { name, ino, type } of this.tree.entriesOf(facts)) directory.set(name, ino, type!);
    const blocks = new Map<number, BlockSource>();
    directory.writeTo({ putBlocks: (key, block) => blocks.set(key, block), endAt: () => {} });
    return blocks;
  }
}

/** The new checkpoint becomes the newest tree, repaired. */
export function repairNewest(writer: CheckpointWriter, tree: CheckedTree): void {
  const totals = tree.needsRepair
    ? new TreeRepair(writer, tree, writer.ifile, writer.metadata.pointers, () => writer.cno).run()
    : tree.totals();
  Object.assign(writer.totals, totals);
}

/** Changes a snapshot where it stands, with new blocks that live in it alone. What they replace stays for others. */
export function repairSnapshot(writer: CheckpointWriter, tree: CheckedTree): void {
  const { checkpoint } = tree;
  const { dat, space } = writer.metadata;
  const pointers: PointerSource = {
    allocate: () => dat.allocateWithin(checkpoint.cno, checkpoint.cno + 1),
    retire: () => {},
  };
  const ifile = new Ifile(ifileToRepair(tree, writer.timeNs), space, pointers);
  const repair = new TreeRepair(writer, tree, ifile, pointers, (pointer) => PATCH_CNO + pointer);
  const { inodes, blocks } = repair.run();
  repair.append(ifile.file.claim());
  Object.assign(checkpoint, {
    inodes,
    blocks: blocks + ifile.file.map.growth,
    ifile: ifile.file.encodeInode(),
  });
}
