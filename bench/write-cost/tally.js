// What logs hold, by their summaries.
import { CPFILE_INO, DAT_INO, FIRST_USER_INO, SUFILE_INO } from '../../dist/lib/format/inode.js';
import { LOG_CLEANER } from '../../dist/lib/format/summary.js';
import { hasSuperRoot } from '../../dist/lib/log/log-reader.js';

const kindOf = (ino) =>
  ino >= FIRST_USER_INO ? 'files' : [DAT_INO, CPFILE_INO, SUFILE_INO].includes(ino) ? 'tables' : 'inodes';

/** In blocks. `tables` are the DAT, cpfile, sufile and super roots, and `framing` is summaries and seals. */
export class Tally {
  commits = { count: 0, files: 0, inodes: 0, tables: 0, framing: 0 };
  passes = { ...this.commits };

  add(reader, log) {
    const side = log.header.flags & LOG_CLEANER ? this.passes : this.commits;
    const list = reader.blockList(log);
    const superRoots = Number(hasSuperRoot(log));
    for (const { ino, count } of list.runs()) side[kindOf(ino)] += count;
    side.count += superRoots;
    side.tables += superRoots;
    side.framing += log.header.blocks - (list.end - list.first) - superRoots;
  }
}
