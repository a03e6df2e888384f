// Plans the reads of the data of many files, which a copy is about to take in the order of their names.
import { orUndefined } from '../base/errors.js';
import type { BlockReader } from '../integrity/block-reader.js';
import { windowBytes } from '../integrity/read-plan.js';
import { BlockMap } from './block-map.js';
import type { BlockSpace } from './block-space.js';
import type { LiveInode } from './ifile.js';

export class FilePlan {
  private readonly pointers: number[] = [];
  /** Half the window is left for what leads to the files, and for the rest of the logs that are verified whole. */
  private readonly room: number;

  /** `blocks` is the reader that the data is going to be read with. */
  constructor(
    private readonly space: BlockSpace,
    private readonly blocks: BlockReader,
  ) {
    this.room = windowBytes() / 2 / space.blockSize;
  }

  /** Of a file that does not fit, it takes the start. Returns whether there is room for more. */
  add({ type, map }: LiveInode): boolean {
    const { pointers, room, space } = this;
    const take = (_key: number, pointer: number): number => pointers.push(pointer);
    if (type === 'file') orUndefined(() => new BlockMap(map, space).forEach(0, room - pointers.length, take));
    return pointers.length < room;
  }

  fetch(): void {
    this.blocks.fetch(this.space.locateAll(this.pointers));
  }
}
