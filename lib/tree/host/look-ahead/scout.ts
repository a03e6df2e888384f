// Goes a stretch ahead of the walk that copies a tree, to learn which files can be read before they are asked for.
import { orUndefined } from '../../../base/errors.js';
import { type ListedFile, ReadAhead } from './read-ahead.js';
import type { TreeNode } from '../../tree-node.js';
import { walk, type WalkStep } from '../../walk.js';

/** With fewer files than this, a thread costs more than it saves. */
const WORTHWHILE_FILES = 2000;
/** No signal is heard meanwhile, and on slow storage a whole stretch could take minutes. */
const MAX_STRETCH_MS = 1000;

export interface ScoutedNode extends TreeNode, ListedFile {
  readonly isSmallAndSimple: boolean;
  readWith(reader: ReadAhead, index: number): void;
}

export class Scout {
  /** While this is true, what is listed or loaded is to be kept for the walk behind. */
  isOut = false;
  private steps?: Generator<WalkStep>;
  private last?: TreeNode;
  private isCaughtUp = false;
  private reader?: ReadAhead;

  constructor(private readonly stretchEntries: number) {}

  /** The other walk must be just about to list `root`. */
  start(root: ScoutedNode): void {
    this.steps = walk(root);
    this.goOn();
  }

  /** Before the other walk loads an entry. */
  keepAhead(): void {
    if (this.isCaughtUp) this.goOn();
  }

  /** After it has. */
  passed(node: TreeNode): void {
    if (node === this.last && !this.isOut) this.isCaughtUp = true;
  }

  close(): void {
    this.reader?.close();
  }

  private goOn(): void {
    this.close();
    this.last = undefined;
    this.isCaughtUp = false;
    this.isOut = true;
    // The other walk will meet the same error, and report it.
    const files = orUndefined(() => this.coverStretch()) ?? [];
    this.isOut = false;
    this.isCaughtUp = !this.last;
    if (files.length < WORTHWHILE_FILES) return;
    const reader = (this.reader = new ReadAhead(files));
    files.forEach((file, index) => file.readWith(reader, index));
  }

  private coverStretch(): ScoutedNode[] {
    const files: ScoutedNode[] = [];
    const deadline = performance.now() + MAX_STRETCH_MS;
    for (let entries = 0, next; !(next = this.steps!.next()).done;) {
      const step = next.value;
      if (step.kind === 'enter' || step.kind === 'leaf') {
        const node = (this.last = step.node as ScoutedNode);
        if (node.isSmallAndSimple) files.push(node);
      }
      if (++entries === this.stretchEntries || performance.now() > deadline) break;
    }
    return files;
  }
}
