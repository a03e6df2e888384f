// The compact forms must say exactly what the plain ones do.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { ScanProofCache } from '../../lib/base/cache';
import { DatTable } from '../../lib/check/model/dat/dat-table';
import { FlagRow } from '../../lib/check/model/dat/flag-row';
import { DatEntry } from '../../lib/format/records';
import { encodeFinfos, SummaryHeader } from '../../lib/format/summary';
import { BlockList } from '../../lib/log/block-list';
import { LogLayout } from '../../lib/log/log-layout';
import { bitRun, bitsIn, flipBits, testBit } from '../../lib/metadata/entry-pool';

const near = fc.constantFrom(0, 1, 2, 5, 2 ** 32 - 3, 2 ** 32, 2 ** 53 - 40);

test('the table of the DAT behaves as a plain array of entries would', () => {
  const PER_BLOCK = 32;
  const run = fc.record({
    block: near,
    start: near,
    end: fc.constantFrom(1, 7, Infinity),
    count: fc.constantFrom(1, 2, 20, 32, 100),
  });
  const step = fc.record({
    kind: fc.constantFrom('add', 'add', 'add', 'clear', 'update'),
    at: fc.oneof(fc.nat(), fc.constantFrom(0, 32, 64)),
    count: fc.constantFrom(1, 5, 32, 1000),
    flag: fc.constantFrom(1, 2),
  });
  fc.assert(
    fc.property(
      fc.array(run, { minLength: 1 }),
      fc.array(fc.nat()),
      fc.array(step),
      (runs, reloads, steps) => {
        const table = new DatTable({ blockSize: 1024, datEntrySize: 32 });
        const model = runs.flatMap(({ count, block, ...rest }) =>
          Array.from({ length: count }, (_, index) => ({
            block: block && Math.min(2 ** 53 - 1, block + index),
            ...rest,
          })),
        );
        while (model.length % PER_BLOCK !== 0) model.push({ block: 0, start: 0, end: 0 });
        const [flags, blocks] = [model.map(() => 0), model.length / PER_BLOCK];
        const encoded = (index) =>
          Buffer.concat(
            model.slice(index * PER_BLOCK, (index + 1) * PER_BLOCK).map((entry) => DatEntry.encode(entry)),
          );
        // The descriptor and the bitmap come first.
        for (let index = 0; index < blocks; index++) table.load(index + 2, 1, encoded(index));
        for (const pointer of reloads.map((number) => number % model.length)) {
          model[pointer].start = 99;
          table.load(2 + Math.floor(pointer / PER_BLOCK), 1, encoded(Math.floor(pointer / PER_BLOCK)));
        }
        for (const { kind, at, count, flag } of steps) {
          const pointer = at % model.length;
          const end = kind === 'add' ? Math.min(model.length, pointer + count) : pointer;
          for (let next = pointer; next < end; next++) flags[next] |= flag;
          if (kind === 'add') table.addFlags(pointer, flag, end - pointer);
          else if (kind === 'update') table.update(pointer, Object.assign(model[pointer], { end: 3 }));
          else table.clearFlags(pointer, flag);
          if (kind === 'clear') flags[pointer] &= ~flag;
        }

        const [seen, written] = [[], []];
        for (const range of table.ranges()) {
          while (seen.length < range.end) {
            const { address, start, end, count, flags } = table.stretch(seen.length, 1000);
            for (let next = 0; next < count; next++)
              seen.push([address && address + next, start, end, flags]);
          }
        }
        expect(seen.join(' ')).toBe(
          model.map(({ block, start, end }, at) => [block, start, end, flags[at]]).join(' '),
        );
        table.forEachBlock((key) => written.push(table.blockAt(key).equals(encoded(key - 2))));
        expect(written).toEqual(Array(blocks).fill(true));
      },
    ),
  );
});

test('the table lists each entry once, in whatever order its blocks were loaded', () => {
  const starts = fc.uniqueArray(fc.constantFrom(2, 254, 257, 300, 510, 600), { minLength: 1 });
  fc.assert(
    fc.property(starts, (keys) => {
      const table = new DatTable({ blockSize: 1024, datEntrySize: 32 });
      const loaded = [];
      for (const key of keys.flatMap((first) => [first, first + 1, first + 2])) {
        const { kind, first } = table.layout.describe(key);
        if (kind !== 'entries') continue;
        const pointers = Array.from({ length: 32 }, (_, at) => first + at);
        const entries = pointers.map((pointer) =>
          DatEntry.encode({ block: 5 + pointer, start: 1, end: Infinity }),
        );
        table.load(key, 1, Buffer.concat(entries));
        loaded.push(...pointers);
      }
      const listed = table
        .ranges()
        .flatMap(({ first, end }) => Array.from({ length: end - first }, (_, at) => first + at));
      expect(listed.sort()).toEqual(loaded.sort());
    }),
  );
});

test('the entries of a large file share one page of the table for each group', () => {
  const table = new DatTable({ blockSize: 1024, datEntrySize: 32 });
  for (let first = 0; first < 2 * 8192; first += 32) {
    const entries = Array.from({ length: 32 }, (_, at) =>
      DatEntry.encode({ block: 5 + first + at, start: 1, end: Infinity }),
    );
    table.load(table.layout.entryKey(first), 1, Buffer.concat(entries));
  }
  table.addFlags(4000, 1, 2 * 8192 - 4000);
  table.addFlags(0, 1, 4000);
  expect(table.ranges()).toHaveLength(2);
  expect(table.stretch(0, Infinity)).toMatchObject({ flags: 1, address: 5, count: 8192 });
});

test('a list of runs gives back the blocks of its summary, in any order of asking', () => {
  const run = fc.record({ ino: fc.constantFrom(3, 11, 12), pointer: near, key: near, count: fc.nat(6) });
  fc.assert(
    fc.property(fc.array(run), fc.array(fc.nat()), (runs, questions) => {
      const finfos = runs.map(({ ino, pointer, key, count }) => ({
        ino,
        cno: 4,
        binfos: Array.from({ length: count }, (_, index) => ({
          pointer: ino === 3 ? 0 : pointer + index + (index >> 2),
          key: key + index,
          level: 0,
        })),
      }));
      const summary = SummaryHeader.encode({ headerBytes: 64, finfos: finfos.length }, Buffer.alloc(4096));
      const list = new BlockList(summary.subarray(0, encodeFinfos(finfos, summary, 1024)), 1024, 100);
      const blocks = finfos
        .flatMap(({ ino, cno, binfos }) => binfos.map((binfo) => ({ ino, cno, ...binfo })))
        .map((block, index) => ({ ...block, address: 100 + index }));
      expect(list.blocks()).toEqual(blocks);
      for (const index of blocks.length > 0 ? questions.map((question) => question % blocks.length) : []) {
        const { address, pointer } = blocks[index];
        const rest = blocks.slice(index);
        const breaks = rest.findIndex((block, step) => block.ino === 3 || block.pointer !== pointer + step);
        expect(list.countAgreeing(address, pointer, 1000)).toBe(breaks < 0 ? rest.length : breaks);
      }
    }),
  );
});

test('a log takes runs exactly as it would their blocks, one by one', () => {
  const run = fc.record({
    ino: fc.constantFrom(11, 12),
    pointer: fc.constantFrom(1, 71, 2 ** 32 - 3),
    key: fc.constantFrom(0, 70, 2 ** 32 - 9),
    count: fc.constantFrom(0, 1, 2, 61, 70, 130),
  });
  fc.assert(
    fc.property(fc.array(run), fc.integer({ min: 2, max: 400 }), (runs, capacity) => {
      const [whole, single] = [0, 1].map(() => new LogLayout({ link: 0, block: 0 }, capacity, 1024));
      // A count of 0 stands for a node.
      for (const { ino, pointer, key, count } of runs) {
        const [level, blocks] = [Number(count === 0), count || 1];
        let taken = 0;
        while (taken < blocks && single.add(ino, 4, { pointer: pointer + taken, key: key + taken, level }))
          taken++;
        expect(whole.add(ino, 4, { pointer, key, level, count: blocks })).toBe(taken);
        expect(whole.indexOf(pointer + blocks - 1)).toBe(single.indexOf(pointer + blocks - 1));
      }
      const [ours, plain] = [whole, single].map(({ finfos, summaryBlocks }) => {
        const summary = Buffer.alloc(summaryBlocks * 1024);
        expect(Math.ceil(encodeFinfos(finfos, summary, 1024) / 1024)).toBe(summaryBlocks);
        return summary.toString('hex');
      });
      expect(ours).toBe(plain);
      expect(whole.blocks).toBeLessThanOrEqual(capacity);
    }),
  );
});

test('runs of bits are flipped and measured as single bits would be', () => {
  fc.assert(
    fc.property(fc.array(fc.tuple(fc.nat(60), fc.nat(60))), (ranges) => {
      const [bitmap, bits] = [Buffer.alloc(16), Array(128).fill(false)];
      for (const [first, count] of ranges) {
        const differs = bits.slice(first, first + count).indexOf(!bits[first]);
        expect(bitRun(bitmap, first, bits[first], count)).toBe(differs < 0 ? count : differs);
        flipBits(bitmap, first, count);
        for (let bit = first; bit < first + count; bit++) bits[bit] = !bits[bit];
      }
      expect(bits.map((_, bit) => testBit(bitmap, bit))).toEqual(bits);
    }),
  );
});

test('a scan does not stay in the cache, and what is fetched twice does', () => {
  const cache = new ScanProofCache(1000);
  const keys = Array.from({ length: 500 }, (_, key) => key);
  const held = () => keys.filter((key) => cache.get(key) === key).length;
  for (const key of keys) cache.set(key, key);
  expect(held()).toBeLessThanOrEqual(32);
  for (const key of keys) cache.set(key, key);
  expect(held()).toBe(500);
});

test('a row of flags behaves as an array would, and finds the longest spans', () => {
  const LENGTH = 24;
  const step = fc.tuple(fc.nat(LENGTH - 1), fc.integer({ min: 1, max: 9 }), fc.nat(3), fc.nat(3));
  fc.assert(
    fc.property(fc.array(step, { maxLength: 40 }), (steps) => {
      const [row, model] = [new FlagRow(LENGTH), Array(LENGTH).fill(0)];
      for (const [first, length, set, clear] of steps) {
        const end = Math.min(LENGTH, first + length);
        row.change(first, end - first, set, clear);
        for (let index = first; index < end; index++) model[index] = (model[index] | set) & ~clear;
      }
      const alike = (flags, index) => [...model.slice(index), NaN].findIndex((other) => other !== flags);
      expect(model.map((_, index) => [row.get(index), row.alike(index, LENGTH)])).toEqual(
        model.map((flags, index) => [flags, alike(flags, index)]),
      );
    }),
  );
});

test('the set bits of a bitmap are listed, or the first in each step', () => {
  const bitmap = Buffer.of(0b0110_0001, 0, 0b1000_0000);
  expect(bitsIn(bitmap)).toEqual([0, 5, 6, 23]);
  expect(bitsIn(bitmap, 4)).toEqual([0, 5, 23]);
});
