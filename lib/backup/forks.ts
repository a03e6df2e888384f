// Directories that were written to apart can hold different generations under one number.
import type { BackupSet } from './backup-set.js';
import { byAge, encodeManifest, type Manifest, sha256 } from './manifest.js';
import { manifestName } from './store.js';

export interface Renumbering {
  from: number;
  to: number;
  created: Date;
}

/**
 * Gives every generation from the first fork on a new number, in the order in which they were made. The set
 * must be locked. The old numbers go last, so at worst an interruption leaves a generation there twice.
 */
export function renumberForks(set: BackupSet): Renumbering[] {
  const [first] = set.forks();
  if (first === undefined) return [];
  const numbers = set.numbers().filter((generation) => generation >= first);
  // One with no intact manifest keeps its number, and so goes on being reported.
  const old = numbers.filter((generation) => set.find(generation));
  const distinct = new Map<string, Manifest>();
  for (const manifest of old.flatMap((generation) => set.versions(generation))) {
    const content = sha256(encodeManifest({ ...manifest, generation: 0 }));
    if (!distinct.has(content)) distinct.set(content, manifest);
  }
  const moves = [...distinct.values()]
    .sort(byAge)
    .map((manifest, index) => ({ manifest, to: numbers.at(-1)! + 1 + index }));
  // The newest first, or an interruption would leave an older one with the highest number.
  for (const { manifest, to } of moves.toReversed()) {
    const data = encodeManifest({ ...manifest, generation: to });
    for (const store of set.stores) store.put(manifestName(to), data);
  }
  set.sync();
  // While the first fork is there, another run finishes the job.
  for (const generation of old.toReversed()) {
    for (const store of set.stores) store.remove(manifestName(generation));
    set.sync();
  }
  set.forget();
  return moves.map(({ manifest, to }) => ({
    from: manifest.generation,
    to,
    created: new Date(manifest.created * 1000),
  }));
}
