import { corrupt } from '../../base/errors.js';
import type { FileType } from '../../base/file-mode.js';
import { isDotName, nameLength } from '../../base/names.js';
import { type DirectoryEntry, encodeDirectoryBlock, recordLength } from '../../format/directory.js';
import type { BlockSpace } from '../../metadata/block-space.js';
import type { LiveInode } from '../../metadata/ifile.js';
import type { FileEditor } from './file-editor.js';
import { scanDirectory } from '../inode-content.js';

interface Block {
  key: number;
  entries: Slot[];
  used: number;
}

interface Slot extends DirectoryEntry {
  block: Block;
}

/** A directory held in memory. Entries stay in their blocks, so a change rewrites only the block that it is in. */
export class DirectoryEditor {
  private readonly blocks: Block[] = [];
  private readonly slots = new Map<string, Slot>();
  private readonly changedBlocks = new Set<Block>();
  /** Blocks that may have room, the best last. */
  private roomy: Block[] = [];

  private constructor(private readonly blockSize: number) {}

  static create(ino: number, parent: number, blockSize: number): DirectoryEditor {
    const directory = new DirectoryEditor(blockSize);
    directory.set('.', ino, 'dir');
    directory.set('..', parent, 'dir');
    return directory;
  }

  static load(inode: LiveInode, space: BlockSpace): DirectoryEditor {
    const directory = new DirectoryEditor(space.blockSize);
    scanDirectory(inode, space, {
      entry: (entry, key) => {
        if (directory.slots.has(entry.name)) throw corrupt(`directory ${inode.ino} holds a name twice`);
        directory.place(entry, directory.blockAt(key));
      },
      fault: (error) => {
        throw error;
      },
    });
    if (directory.get('.')?.ino !== inode.ino || !directory.get('..'))
      throw corrupt(`directory ${inode.ino} lacks . or ..`);
    directory.blockAt(inode.size / space.blockSize - 1);
    directory.roomy = directory.blocks.toReversed();
    return directory;
  }

  get changed(): boolean {
    return this.changedBlocks.size > 0;
  }

  /** How many entries it has besides `.` and `..`. */
  get count(): number {
    return this.slots.size - 2;
  }

  get(name: string): DirectoryEntry | undefined {
    return this.slots.get(name);
  }

  children(): DirectoryEntry[] {
    return [...this.slots.values()].filter(({ name }) => !isDotName(name));
  }

  set(name: string, ino: number, type: FileType): void {
    const slot =
      this.slots.get(name) ??
      this.place({ name, ino, type }, this.blockWithRoom(recordLength(nameLength(name))));
    slot.ino = ino;
    slot.type = type;
    this.changedBlocks.add(slot.block);
  }

  remove(name: string): void {
    const slot = this.slots.get(name)!;
    const { block } = slot;
    this.slots.delete(name);
    block.entries.splice(block.entries.indexOf(slot), 1);
    block.used -= recordLength(nameLength(name));
    this.changedBlocks.add(block);
    if (this.roomy.at(-1) !== block) this.roomy.push(block);
  }

  /** The editor is spent afterwards. With `scratch`, every block is put from that one buffer. */
  writeTo(file: Pick<FileEditor, 'putBlocks' | 'endAt'>, scratch?: Buffer): void {
    const length = this.blocks.findLastIndex((block) => block.entries.length > 0) + 1;
    for (const { key, entries } of [...this.changedBlocks].sort((left, right) => left.key - right.key)) {
      if (key < length) file.putBlocks(key, encodeDirectoryBlock(entries, this.blockSize, scratch));
    }
    file.endAt(length * this.blockSize);
  }

  private blockAt(key: number): Block {
    while (this.blocks.length <= key) this.blocks.push({ key: this.blocks.length, entries: [], used: 0 });
    return this.blocks[key]!;
  }

  private blockWithRoom(length: number): Block {
    while (this.roomy.length > 0 && this.roomy.at(-1)!.used + length > this.blockSize) this.roomy.pop();
    if (this.roomy.length === 0) this.roomy.push(this.blockAt(this.blocks.length));
    return this.roomy.at(-1)!;
  }

  private place({ name, ino, type }: DirectoryEntry, block: Block): Slot {
    const slot = { name, ino, type, block };
    block.entries.push(slot);
    block.used += recordLength(nameLength(name));
    this.slots.set(name, slot);
    return slot;
  }
}
