import crcjam from 'crc/calculators/crcjam';
import fc from 'fast-check';
import { describe, expect, test } from 'vitest';
import {
  Checkpoint,
  checksum,
  CpfileHeader,
  DatEntry,
  decodeName,
  encodeName,
  Inode,
  SegmentUsage,
  SufileHeader,
  SummaryHeader,
  Superblock,
} from '../../lib';
import { joinDevice, splitDevice } from '../../lib/base/file-mode';
import { encodeDirectoryBlock, recordLength, scanDirectoryBlock } from '../../lib/format/directory';
import { decodeNode, decodeRoot, encodeNode, encodeRoot, nodeCapacity } from '../../lib/format/map-node';
import { readU64, writeU64 } from '../../lib/format/struct';
import { decodeFinfos, encodeFinfos } from '../../lib/format/summary';
import { noise } from '../support/random';
import { decodePax, encodePax, formatPaxTime, parsePaxTime } from '../../lib/tree/archive/tar-format';
import { joinerFor } from '../../lib/format/checksum';

const bytes = (minLength, maxLength = minLength) =>
  fc.uint8Array({ minLength, maxLength, size: 'max' }).map((array) => Buffer.from(array));
const safe = fc.maxSafeNat();
const STRUCTS = {
  Superblock,
  SummaryHeader,
  Inode,
  Checkpoint,
  CpfileHeader,
  DatEntry,
  SegmentUsage,
  SufileHeader,
};

describe.each(Object.entries(STRUCTS))('%s', (name, struct) => {
  test('has fields that follow one another with no gap or overlap', () => {
    let end = 0;
    for (const field of Object.values(struct.fields)) {
      expect(field.offset).toBe(end);
      end += field.size;
    }
    expect(end).toBe(name === 'Superblock' ? 280 : struct.size);
  });

  test('encodes what it decoded back to the same bytes', () => {
    fc.assert(
      fc.property(bytes(struct.size), (raw) => {
        for (const field of Object.values(struct.fields)) {
          if (field.size === 8 && typeof field.get(raw, 0) === 'number')
            raw.writeUInt16LE(raw[field.offset + 6] & 0x1f, field.offset + 6);
        }
        const end = name === 'Superblock' ? 280 : struct.size;
        expect(struct.encode(struct.decode(raw)).subarray(0, end)).toEqual(raw.subarray(0, end));
      }),
    );
  });
});

test('encoding some fields leaves the others alone', () => {
  const raw = Inode.encode({ uid: 1 }, Buffer.alloc(128, 0xab));
  expect(Inode.decode(raw)).toMatchObject({ uid: 1, pad: 0xabababab, xattr: 0xababababababababn });
});

test('a 64-bit count past 2^53 is caught, and all ones means for ever', () => {
  const buffer = Buffer.alloc(8, 0xff);
  expect(readU64(buffer, 0)).toBe(Infinity);
  buffer[0] = 0xfe;
  expect(Number.isSafeInteger(readU64(buffer, 0))).toBe(false);
  expect(() => writeU64(buffer, 0, readU64(buffer, 0))).toThrow(/out of range/);
});

test('the checksum has neither inversion, for any seed and at any length', () => {
  expect(checksum(0xffffffff, Buffer.from('123456789'))).toBe(0x340bc6d9);
  const seeds = fc.oneof(fc.constantFrom(0, 0xffffffff), fc.nat(0xffffffff));
  fc.assert(
    fc.property(seeds, bytes(0, 3000), fc.nat(3000), (seed, data, cut) => {
      expect(checksum(seed, data)).toBe(crcjam(data, seed) >>> 0);
      expect(checksum(checksum(seed, data.subarray(0, cut)), data.subarray(cut))).toBe(checksum(seed, data));
    }),
  );
});

test('any bytes survive as a name, and valid text is itself', () => {
  fc.assert(
    fc.property(bytes(0, 40), (raw) => encodeName(decodeName(raw)).equals(raw)),
    { numRuns: 2000 },
  );
  fc.assert(fc.property(fc.string({ unit: 'binary' }), (text) => decodeName(Buffer.from(text)) === text));
  expect(decodeName(Buffer.from('636166e9f09f9280eda080', 'hex'))).toBe('caf\udce9💀\udced\udca0\udc80');
});

test('device numbers use the layout of dev_t', () => {
  expect(joinDevice({ major: 259, minor: 0x12345 })).toBe(0x12310345);
  const devices = fc.record({ major: fc.nat(4095), minor: fc.nat(2 ** 20 - 1) });
  fc.assert(fc.property(devices, (device) => void expect(splitDevice(joinDevice(device))).toEqual(device)));
});

test('summaries round-trip, whichever record meets the end of a block', () => {
  const finfo = fc.record({
    ino: fc.constantFrom(3, 6, 12),
    cno: safe,
    data: fc.nat(90),
    nodes: fc.nat(20),
    first: fc.nat(),
  });
  fc.assert(
    fc.property(fc.array(finfo, { maxLength: 30, size: 'max' }), (shapes) => {
      const finfos = shapes.map(({ ino, cno, data, nodes, first }) => ({
        ino,
        cno,
        binfos: Array.from({ length: data + nodes }, (_, index) => ({
          pointer: ino === 3 ? 0 : first + index,
          key: ino === 3 || index < data ? first * 7 + index : 0,
          level: index < data ? 0 : ino === 3 ? 1 + (index % 3) : 1,
        })),
      }));
      const summary = SummaryHeader.encode(
        { headerBytes: 64, finfos: finfos.length },
        Buffer.alloc(64 * 1024),
      );
      expect(decodeFinfos(summary.subarray(0, encodeFinfos(finfos, summary, 1024)), 1024)).toEqual(finfos);
    }),
  );
});

test('nodes and roots round-trip', () => {
  const node = (maxLength, key) =>
    fc.uniqueArray(key, { minLength: 1, maxLength }).map((keys) => ({
      level: 1,
      keys: keys.sort((a, b) => a - b),
      pointers: keys.map((at) => (at % 999) + 1),
    }));
  fc.assert(
    fc.property(
      node(nodeCapacity(1024), safe),
      (value) => void expect(decodeNode(encodeNode(value, 1024))).toEqual(value),
    ),
  );
  fc.assert(
    fc.property(
      fc.oneof(node(3, safe), node(6, fc.nat(5))),
      (value) => void expect(decodeRoot(encodeRoot(value))).toEqual(value),
    ),
  );
  expect([1024, 4096, 65536].map(nodeCapacity)).toEqual([63, 255, 4095]);
});

test.each([1024, 65536])('directory blocks of %i bytes round-trip', (blockSize) => {
  const entry = fc.record({
    name: bytes(1, 60).map((raw) => decodeName(raw)),
    ino: fc.integer({ min: 1 }),
    type: fc.constantFrom('file', 'dir', 'socket'),
  });
  fc.assert(
    fc.property(fc.array(entry, { maxLength: Math.floor(1024 / recordLength(60)) }), (entries) => {
      const found = [];
      scanDirectoryBlock(encodeDirectoryBlock(entries, blockSize), (value) => found.push(value));
      expect(found).toEqual(entries);
    }),
  );
});

test('decoders meet noise with a result or a damage error', () => {
  const decoders = [
    decodeNode,
    decodeRoot,
    (raw) => scanDirectoryBlock(raw, () => {}),
    (raw) => decodeFinfos(raw, 1024),
    decodePax,
  ];
  const mostlyZeros = fc
    .array(fc.tuple(fc.nat(100), fc.nat(255)), { maxLength: 40 })
    .map((pokes) => pokes.reduce((raw, [at, value]) => raw.fill(value, at, at + 1), Buffer.alloc(1024)));
  fc.assert(
    fc.property(fc.oneof(bytes(1024), mostlyZeros), fc.constantFrom(...decoders), (raw, decode) => {
      try {
        decode(raw);
      } catch (error) {
        expect(error.message).toMatch(/is damaged/);
      }
    }),
    { numRuns: 2000 },
  );
});

test('pax records and times round-trip', () => {
  fc.assert(
    fc.property(
      bytes(0, 1100),
      (raw) =>
        void expect(decodePax(encodePax(new Map([['path', decodeName(raw)]])))).toEqual([
          ['path', decodeName(raw)],
        ]),
    ),
    { numRuns: 500 },
  );
  fc.assert(
    fc.property(fc.bigInt(-(10n ** 25n), 10n ** 25n), (time) => parsePaxTime(formatPaxTime(time)) === time),
  );
  expect(parsePaxTime('-1.5')).toBe(-1_500_000_000n);
});

test('the checksum is the same from every implementation, also once the accelerated one has taken over', () => {
  const data = noise(1 << 20);
  const expected = crcjam(data.subarray(3), 0x12345678) >>> 0;
  for (let round = 0; round < 20; round++) expect(checksum(0x12345678, data.subarray(3))).toBe(expected);
});

test.each([1024, 4096, 65_536])(
  'the checksums of blocks of %d bytes join to that of all of them',
  (length) => {
    const data = noise(5 * length);
    const sums = [0, 1, 2, 3, 4].map((index) =>
      checksum(0, data.subarray(index * length, (index + 1) * length)),
    );
    expect(sums.reduce(joinerFor(length))).toBe(checksum(0, data));
  },
);
