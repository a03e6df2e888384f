import type { MappedBlock } from '../metadata/block-map.js';
import type { Dat, DatRun } from '../metadata/dat.js';

/** About 20 MiB of them. */
const MAX_REMEMBERED = 1 << 18;

/** Runs `scan` once and repeats what it gave from memory, unless that was too much to keep. */
function remembering<Item>(scan: (visit: (item: Item) => void) => void): typeof scan {
  let remembered: Item[] | undefined;
  return (visit) => {
    if (remembered) return remembered.forEach(visit);
    let seen: Item[] | undefined = [];
    scan((item) => {
      if (seen && seen.push(item) > MAX_REMEMBERED) seen = undefined;
      visit(item);
    });
    remembered = seen;
  };
}

/** What the DAT of one state lists. A census goes through it, and then the pass that acts on the census. */
export interface DatScan {
  forEachRun(visit: (run: DatRun) => void): void;
  forEachOwnBlock(visit: (block: MappedBlock) => void): void;
}

export function scanOf(dat: Dat): DatScan {
  return {
    forEachRun: remembering((visit) => dat.forEachRun(visit)),
    forEachOwnBlock: remembering((visit) => {
      for (const block of dat.file.map.blocks()) visit(block);
    }),
  };
}
