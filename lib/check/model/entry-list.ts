import type { FileType } from '../../base/file-mode.js';
import type { DirectoryEntry } from '../../format/directory.js';

/** A directory's entries, with no object for each: only a fault needs their names again. */
export class EntryList {
  readonly inos: number[] = [];
  readonly types: (FileType | undefined)[] = [];
  /** Those of each `add`, with slashes between them. */
  private readonly names: string[] = [];

  /** Their names must be plain. */
  add(entries: readonly DirectoryEntry[]): void {
    if (entries.length === 0) return;
    const names: string[] = [];
    for (let at = 0; at < entries.length; at++) {
      const { name, ino, type } = entries[at]!;
      names.push(name);
      this.inos.push(ino);
      this.types.push(type);
    }
    this.names.push(names.join('/'));
  }

  toArray(): DirectoryEntry[] {
    return this.names
      .flatMap((names) => names.split('/'))
      .map((name, at) => ({ name, ino: this.inos[at]!, type: this.types[at] }));
  }
}
