// Reads the DAT by its B-tree, or where that is damaged, by the summaries.
import { isZero } from '../../../base/bytes.js';
import { orUndefined } from '../../../base/errors.js';
import type { Pacer } from '../../../base/pacer.js';
import { DAT_INO, Inode } from '../../../format/inode.js';
import { decodeNode, decodeRoot, type MapNode } from '../../../format/map-node.js';
import { testBit } from '../../../metadata/entry-pool.js';
import { type Evidence, MAX_ENTRY } from '../../model/evidence.js';

export async function loadDat(evidence: Evidence, pacer: Pacer): Promise<void> {
  const { table, index, findings, anchor, geometry, datNodes } = evidence;
  let fault: string | undefined;
  const keyLimit = table.layout.entryKey(MAX_ENTRY);
  const isOurs = (address: number, key: number, level: number): boolean => {
    const witness = index.at(address);
    if (witness)
      return (
        witness.ino === DAT_INO &&
        witness.level === level &&
        (level > 0 || witness.key === key) &&
        !evidence.isLate(witness.log)
      );
    return geometry.holds(address) && !index.logAround(address) && !isZero(evidence.read(address));
  };
  /** Loads a block of data. Gives a node, for the walk to go on. */
  const follow = (node: MapNode, at: number, high: number): MapNode | undefined => {
    const [address, key, level] = [node.pointers[at]!, node.keys[at]!, node.level - 1];
    const data =
      key < high && key < keyLimit && isOurs(address, key, level) ? evidence.peek(address) : undefined;
    if (data && level === 0) return void table.load(key, address, data);
    const child = data && orUndefined(() => decodeNode(data));
    if (child?.level !== level || child.keys[0] !== key)
      return void (fault ??= `it has a bad pointer for key ${key}`);
    datNodes.push(address);
    return child;
  };
  const walk = async (node: MapNode, high: number): Promise<void> => {
    if (pacer.due) await pacer.pause();
    for (let at = 0; at < node.keys.length; at++) {
      const child = follow(node, at, high);
      if (child) await walk(child, Math.min(high, node.keys[at + 1] ?? high));
    }
  };
  const root = orUndefined(() => decodeRoot(Inode.fields.map.get(anchor.superRoot.dat, 0)));
  if (root) await walk(root, Infinity);
  const lacksEntries = (): boolean =>
    [...table.bookkeeping].some(([key, bitmap]) => {
      const { kind, first, end } = table.layout.describe(key);
      const step = table.layout.entriesPerBlock;
      for (let entry = first; kind === 'bitmap' && entry < end; entry += step) {
        if (!table.addresses.has(table.layout.entryKey(entry)) && testBit(bitmap, entry - first) && entry > 0)
          return true;
      }
      return false;
    });
  if (!fault && (![0, 1].every((key) => table.bookkeeping.has(key)) || lacksEntries()))
    fault = 'it lacks blocks';
  if (fault && !anchor.isStale) findings.add('dat-map', `the B-tree of the DAT is damaged: ${fault}`);
  if (!fault && !anchor.isStale) return;

  const seen = new Set<number>();
  for (const block of index.blocksOf(DAT_INO)) {
    if (block.level > 0 || block.key >= keyLimit || evidence.isLate(block.log) || seen.has(block.key))
      continue;
    seen.add(block.key);
    if (anchor.isStale || !table.addresses.has(block.key))
      table.load(block.key, block.address, evidence.read(block.address));
  }
}
