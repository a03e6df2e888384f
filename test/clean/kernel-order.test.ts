// What the cleaner of a mounted volume tells the kernel, and when it holds that back.
import { describe, expect, test } from 'vitest';
import { type Contents, sortOut } from '../../lib/clean/mounted/contents';
import { OrderBuilder } from '../../lib/clean/mounted/order';
import { fits } from '../../lib/clean/mounted/room';
import type { RunningCensus } from '../../lib/clean/mounted/running-census';
import { SegmentTally } from '../../lib/clean/mounted/segment-tally';
import { Geometry } from '../../lib/format/geometry';
import { DAT_INO, SUFILE_INO } from '../../lib/format/inode';
import { Superblock } from '../../lib/format/superblock';
import type { BlockToMove, DatBlockInfo } from '../../lib/kernel/ioctls';

const geometry = new Geometry({
  ...Superblock.decode(Buffer.alloc(Superblock.size)),
  ...{ logBlockSize: 2, blocksPerSegment: 2048, segments: 1000, reservedPercent: 2, firstDataBlock: 1 },
  ...{ datEntrySize: 32, checkpointSize: 192, segmentUsageSize: 16 },
});

const block = (fields: Partial<BlockToMove>): BlockToMove => ({
  ...{ ino: 12, cno: 1, pointer: 1, key: 0, level: 0, address: 2048, start: 1, end: Infinity },
  ...fields,
});
const victim = (fields: Partial<Contents>): Contents => ({
  segment: 1,
  live: [],
  dead: [],
  datBlocks: [],
  ...fields,
});

describe('an order', () => {
  test('has the oldest blocks written first, and deletes only what dead blocks were in', () => {
    const order = new OrderBuilder(geometry, [2, 3, 4, 6, 9]);
    const live = [
      block({ cno: 3 }),
      block({ ino: SUFILE_INO, cno: 0 }),
      block({ cno: 1 }),
      block({ cno: 7 }),
    ];
    const lifetimes = [
      [3, 5],
      [2, 4],
      [6, 6],
      [7, 9],
    ];
    order.add(
      victim({ live, dead: lifetimes.map(([start, end], at) => block({ start, end, pointer: 9 - at })) }),
    );
    const { moves, periods, freed } = order.build();
    expect(moves.map(({ cno }) => cno).reverse()).toEqual([1, 3, 7, 0]);
    expect(periods).toEqual([
      { start: 2, end: 5 },
      { start: 7, end: 9 },
    ]);
    expect([[...order.deleted], freed]).toEqual([
      [2, 3, 4],
      [6, 7, 8, 9],
    ]);
  });

  test('never has two blocks for one place in a file', () => {
    const [first, twin] = [block({ key: 5 }), block({ key: 5, pointer: 2 })];
    const order = new OrderBuilder(geometry, []);
    order.add(victim({ live: [first] }));
    expect(order.conflictsWith(victim({ live: [twin] }))).toBe(true);
    expect(order.conflictsWith(victim({ live: [{ ...twin, cno: 2 }] }))).toBe(false);
    expect(() => OrderBuilder.checkMovable(victim({ live: [first, twin] }))).toThrow(/same place/);
  });

  test.each([
    ['into what other writers cannot take', 5, 0.1, 2, 900, true],
    ['with room for the kernel to take twice its metadata', 2, 3, 2, 8, false],
    ['in the memory of the kernel', 9, 0.1, 2, 900, false],
    ['in the last clean segment', 0.5, 0.1, 1, 1, true],
    ['nowhere if no segment is clean', 0, 0.01, 1, 0, false],
  ])('has to fit %s', (_, moved, metadata, victims, clean, expected) => {
    const cost = { moved: moved * 2048, metadata: metadata * 2048, gain: 1 };
    expect(fits(cost, { victims, clean }, geometry)).toBe(expected);
  });
});

describe('a block that the census at checkpoint 8 has counted as live', () => {
  function judge(blocks: BlockToMove[], datBlocks: DatBlockInfo[] = []): Contents | undefined {
    const tally = new SegmentTally(2048, 2048, { modified: 0, blocks: 2048, flags: 2 });
    tally.record(2048, 1, 'snapshot');
    tally.addOwn(2049);
    const census = {
      cno: 8,
      kept: { checkpoints: [4, 8] },
      tallyOf: () => tally,
    } as unknown as RunningCensus;
    return sortOut(
      1,
      { blocks, datBlocks },
      { checkpoints: [6, 10], snapshots: [6], expendable: [], next: 11 },
      census,
    );
  }

  test.each([
    ['stays for a new snapshot', 5, 7, 'live'],
    ['stays if it has died after the checkpoints were listed', 11, 12, 'live'],
    ['goes with its snapshot', 3, 5, 'dead'],
    ['goes if it has died since', 7, 9, 'dead'],
  ])('%s', (_, start, end, fate) => {
    expect(judge([block({ start, end })])![fate]).toHaveLength(1);
  });

  test('is not freed on the word of an entry that is damaged', () => {
    expect(() => judge([block({ start: 2, end: 3 })])).toThrow(/the DAT on disk does not/);
    expect(() => judge([block({ start: 9, end: 2 })])).toThrow(/impossible lifetime/);
  });

  test('keeps its segment if it is a node of the DAT that the kernel cannot find', () => {
    const node = { ino: DAT_INO, address: 2049, key: 0, level: 1 };
    expect(judge([], [{ ...node, current: 0 }])).toBeUndefined();
    expect(judge([], [{ ...node, current: 2049 }])!.datBlocks).toHaveLength(1);
    expect(judge([], [{ ...node, current: 9000 }])!.datBlocks).toEqual([]);
  });
});
