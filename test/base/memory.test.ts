import fc from 'fast-check';
import fs from 'node:fs';
import { afterEach, expect, test, vi } from 'vitest';
import { Arena } from '../../lib/base/memory/arena';
import { MemoryBound, withinMemory } from '../../lib/base/memory/bound';
import { PackedRows } from '../../lib/base/memory/packed-rows';
import { RowList } from '../../lib/base/memory/row-list';
import { SlabPool } from '../../lib/base/memory/slab-pool';
import { noise } from '../support/random';
import { scratchDirectory } from '../support/scratch';

afterEach(() => void vi.unstubAllEnvs());

const MIB = 1 << 20;
const bytesOf = ({ slab, offset }, length) => Buffer.from(slab.read().u8.subarray(offset, offset + length));

test('packed rows give back every number, whatever the width of its column', () => {
  const spans = fc.constantFrom(0, 255, 256, 65535, 65536, 2 ** 32 - 1, 2 ** 32, 2 ** 52, Infinity);
  const column = fc.tuple(fc.constantFrom(0, -7, 2 ** 40), spans);
  fc.assert(
    fc.property(fc.array(column, { minLength: 1, maxLength: 6 }), fc.nat(300), (columns, length) => {
      const rows = Array.from({ length }, (_, row) =>
        columns.map(([least, span]) => least + [0, span, Math.min(row, span)][row % 3]),
      );
      const packed = new PackedRows(new Arena(), rows.flat(), columns.length);
      expect(rows.map((row, at) => row.map((_, index) => packed.get(at, index))).join()).toBe(rows.join());
    }),
  );
});

test('a list of rows keeps its order through the scratch file, which has no name', () => {
  const directory = scratchDirectory();
  vi.stubEnv('TMPDIR', directory);
  const pool = new SlabPool(64 << 10);
  const list = new RowList(new Arena(pool), 2);
  for (let row = 0; row < 100_001; row++) list.add(row, row ** 3);
  let count = 0;
  list.forEach(([row, cube]) => (count += Number(row === count && cube === row ** 3)));
  expect([count, pool.spilledBytes > MIB / 2, fs.readdirSync(directory)]).toEqual([100_001, true, []]);
  pool.close();
});

test('what is changed after it was spilled is spilled again, and released room is reused', () => {
  const pool = new SlabPool(64 << 10);
  const sizes = [];
  for (let round = 0; round < 3; round++) {
    const arena = new Arena(pool);
    const pieces = Array.from({ length: 40 }, (_, at) => noise([10, 9000, 70_000][at % 3], `${round} ${at}`));
    const regions = pieces.map((piece) => arena.store(piece));
    regions.forEach(({ slab, offset }, at) => (slab.edit().u8[offset] = pieces[at][0] = at));
    expect(regions.filter((region, at) => !bytesOf(region, pieces[at].length).equals(pieces[at]))).toEqual(
      [],
    );
    arena.release();
    expect(() => regions[0].slab.read()).toThrow(/after its release/);
    sizes.push(pool.spilledBytes);
  }
  expect(sizes[2]).toBeLessThan(1.1 * sizes[0]);
  pool.close();
});

test('a scratch file that cannot be made is an error only if it is needed', async () => {
  vi.stubEnv('TMPDIR', '/no/such/directory');
  const data = noise(MIB);
  const fill = (thrift) => async (memory) => {
    memory.pool.thrift = thrift;
    const arena = new Arena(memory.pool);
    return [1, 2, 3].map(() => arena.store(data)).every((region) => bytesOf(region, MIB).equals(data));
  };
  expect(await withinMemory({ tableBytes: 4 * MIB }, fill(MIB))).toBe(true);
  await expect(withinMemory({ tableBytes: MIB }, fill(Infinity))).rejects.toMatchObject({
    code: 'no-memory',
    message: expect.stringContaining('/no/such/directory'),
    hint: expect.stringContaining('TMPDIR'),
  });
});

test('a bound that is too low names one that is enough', () => {
  const reserve = (memory) => new MemoryBound({ memory }).reserve(100 * MIB);
  expect(() => reserve(191 * MIB)).toThrow(
    expect.objectContaining({ hint: 'Nothing was changed. Give --memory 192M or more.' }),
  );
  expect(reserve(192 * MIB)).toBe(4 * MIB);
  expect(reserve(388 * MIB)).toBe(100 * MIB);
  for (const memory of [0, -1, NaN]) expect(() => reserve(memory)).toThrow(/no amount of memory/);
});
