import fs from 'node:fs';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { FileDevice, fsck, lookup, salvage } from '../../lib';
import { fails, succeeds } from '../support/cli';
import { withVolume } from '../support/manifest';
import { has } from '../support/needs';
import { noise, seededRandom } from '../support/random';
import { scratchPath } from '../support/scratch';
import { casesOf, unpack } from '../support/volumes/corpus';
import { makeTree } from '../support/volumes/sample-tree';
import { logsOf, span } from '../support/volumes/sealed';
import { named, Subject } from './subject';

async function sealed(options?) {
  const subject = await Subject.make(options);
  await subject.pad();
  expect(await subject.scrub()).toMatchObject({ hasNewRot: false, rot: [], warnings: [] });
  return subject;
}

describe('a scrub with outside seals', () => {
  test('names the one file, where the log alone casts doubt on many, and writes only with mend', async () => {
    const subject = await sealed();
    const sound = subject.bytes;
    subject.spoil(subject.blocksOf('/d1/f4')[7]);
    const rotten = subject.bytes;

    const without = await subject.scrub({ seals: undefined });
    expect(named(without)).toContain('doubtful /d1/f4');
    expect(without.files.length).toBeGreaterThan(9);
    for (let count = 0; count < 2; count++) {
      const result = await subject.scrub();
      expect([result.hasNewRot, named(result)]).toEqual([true, ['mendable /d1/f4']]);
    }
    expect(subject.bytes.equals(rotten)).toBe(true);

    const result = await subject.scrub({ mend: true });
    expect([result.hasNewRot, named(result), result.segmentsSealed]).toEqual([true, ['mended /d1/f4'], 0]);
    expect(subject.bytes.equals(sound)).toBe(true);
    expect((await subject.scrub()).hasNewRot).toBe(false);
  });

  test.each([
    { blockSize: 1024, blocksPerSegment: 64 },
    { blockSize: 2048, blocksPerSegment: 100, seal: true },
    { blockSize: 1024, blocksPerSegment: 16, count: 6 },
  ])('mends any 16 blocks in a row, across logs, summaries and metadata: %j', async (geometry) => {
    const subject = await Subject.make({ count: 12, ...geometry });
    for (let count = 0; count < 12; count++) await subject.edit((each) => each.writeFile(`/n${count}`, 'x'));
    await subject.pad();
    const { sealedBytes } = await subject.scrub();
    const [sound, random] = [subject.bytes, seededRandom('runs')];
    const blocks = sealedBytes / subject.blockSize;
    const logs = logsOf(subject.image);
    const starts = logs.map(({ start }) => start);
    const firsts = [...starts.slice(0, 12), ...span(0, 20).map(() => 4 + random.below(blocks))];
    for (const first of firsts.filter((block) => block + 16 < blocks)) {
      subject.spoil(...span(first, 16));
      expect((await subject.scrub({ mend: true })).hasNewRot).toBe(true);
      // What follows a segment's last log is not in use.
      const { bytes } = subject;
      for (const { start, header } of logs) {
        const range = [start, start + header.blocks].map((block) => block * subject.blockSize);
        expect(bytes.subarray(...range).equals(sound.subarray(...range)), `from ${first}`).toBe(true);
      }
      fs.writeFileSync(subject.image, sound);
    }
  });

  test('names exactly what parity cannot mend, and heals that from an older copy', async () => {
    const subject = await sealed();
    const [sound, older] = [subject.bytes, FileDevice.open(subject.copy())];
    const blocks = subject.blocksOf('/d0/f3');
    subject.spoil(blocks[0], blocks[16], blocks[1]);
    const result = await subject.scrub({ mend: true });
    expect(named(result)).toEqual(['wrong /d0/f3']);
    expect(result.rot.map(({ state, blocks }) => [state, blocks.length])).toEqual([
      ['wrong', 2],
      ['mended', 1],
    ]);
    expect(named(await subject.scrub({ mend: true, healFrom: [older] }))).toEqual(['mended /d0/f3']);
    expect(subject.bytes.equals(sound)).toBe(true);
  });

  test('names a file in the snapshots that have it, by the names that it has there', async () => {
    const subject = await Subject.make();
    const address = subject.blocksOf('/d2/f5')[0];
    const snapshot = async (work) =>
      (await subject.edit((each) => (work(each), each.createSnapshot()))).checkpoint;
    const first = await snapshot(() => {});
    const second = await snapshot((each) => each.link('/d2/f5', '/twin'));
    const third = await snapshot((each) => each.remove('/d2/f5'));
    await snapshot((each) => each.remove('/twin'));
    await subject.scrub();
    subject.spoil(address);
    expect((await subject.scrub()).files).toEqual([
      { path: '/d2/f5', state: 'mendable', isCurrent: false, checkpoints: [first, second] },
      { path: '/twin', state: 'mendable', isCurrent: false, checkpoints: [second, third] },
    ]);
  });

  test('names a rotten directory, and the rotten files beside it and with a rotten inode', async () => {
    const subject = await sealed();
    const ifile = withVolume(subject.image, (volume) => {
      const { pool, file } = volume.metadata.ifile(volume.metadata.cno);
      const key = pool.layout.entryKey(lookup(volume.root(), '/d1/f31').id);
      return volume.metadata.dat.address(file.map.lookup(key));
    });
    const lost = [subject.blocksOf('/d0')[0], subject.blocksOf('/d2/f50')[0], ifile];
    // Without their parity, the seals tell which blocks are wrong, and mend none.
    for (const path of subject.sealFiles()) fs.truncateSync(path, fs.statSync(path).size - 16 * 1024);
    for (const address of lost) subject.write(Buffer.alloc(1024), address * 1024);
    const names = named(await subject.scrub());
    expect(names).toEqual(expect.arrayContaining(['wrong /d0', 'wrong /d1/f31', 'wrong /d2/f50']));
    expect(names.length).toBeLessThanOrEqual(2 + 1024 / 128);
  });

  test('names the files behind a summary that is lost for good, and no others', async () => {
    const subject = await Subject.make();
    const [, log] = logsOf(subject.image);
    const isInLog = (address) => address >= log.start && address < log.start + log.header.blocks;
    const inLog = Object.keys(subject.files).filter((path) => subject.blocksOf(path).some(isInLog));
    subject.spoil(log.start);
    const result = await subject.scrub();
    expect(named(result)).toEqual(expect.arrayContaining(inLog.map((path) => `doubtful /${path}`)));
    // One more may have only its B-tree node there.
    expect(result.files.length).toBeLessThanOrEqual(inLog.length + 1);
    expect(result.rottenSegments).toEqual([1]);
    expect(subject.sealFiles().filter((path) => /\/1-\d+\.seal$/.test(path))).toEqual([]);
  });

  test.each([
    ['all of a segment', 256],
    ['a summary', 8],
  ])('names the files where the disk has lost the write of %s, and leaves them', async (_, count) => {
    vi.stubEnv('SOURCE_DATE_EPOCH', '1800000000');
    onTestFinished(() => void vi.unstubAllEnvs());
    const subject = await Subject.make();
    const [before, older] = [subject.bytes, FileDevice.open(subject.copy())];
    vi.stubEnv('SOURCE_DATE_EPOCH', '1800000001');
    const isInSegment = (path) => subject.blocksOf(path).some((address) => address >= 768 && address < 1024);
    const filesThere = () => Object.keys(subject.files).filter(isInSegment);
    do await subject.moveAll();
    while (filesThere().length < 11);
    const expected = filesThere().map((path) => `doubtful /${path}`);
    subject.write(before.subarray(768 * 1024, (768 + count) * 1024), 768 * 1024);
    const damaged = subject.bytes;
    for (const options of [{ mend: true, healFrom: [older] }, {}]) {
      const result = await subject.scrub(options);
      expect(subject.bytes.equals(damaged)).toBe(true);
      expect(named(result)).toEqual(expect.arrayContaining(expected));
    }
    expect(subject.sealFiles().filter((path) => /\/3-\d+\.seal$/.test(path))).toEqual([]);
  });

  test('reports rot that nothing needs once, and rot that a repair has recorded not at all', async () => {
    const subject = await sealed();
    const [dead, live] = ['/d0/f0', '/d2/f50'].map((path) => subject.blocksOf(path));
    await subject.edit((each) => each.remove('/d0/f0'));
    subject.spoil(dead[0], dead[16]);
    expect(await subject.scrub()).toMatchObject({ hasNewRot: true, files: [], rot: [{ isNeeded: false }] });
    expect(await subject.scrub()).toMatchObject({ hasNewRot: false, rot: [{ isNew: false }] });

    subject.spoil(live[0], live[16]);
    expect(named(await subject.scrub())).toEqual(['wrong /d2/f50']);
    const { files } = await fsck(subject.image, { scrub: true, seals: subject.seals, repair: 'all' });
    expect(files.map(({ path }) => path)).toEqual(['/d2/f50']);
    for (const seals of [subject.seals, undefined])
      expect(await subject.scrub({ seals })).toMatchObject({
        hasNewRot: false,
        files: [],
        rottenSegments: [],
      });
    subject.spoil(live[1]);
    const beside = await subject.scrub({ mend: true });
    expect([beside.hasNewRot, named(beside)]).toEqual([true, ['mended /d2/f50']]);
    expect((await subject.scrub()).hasNewRot).toBe(false);
    subject.spoil(live[2], live[18]);
    expect((await subject.scrub()).hasNewRot).toBe(true);
  });

  test('does not take the rest of recorded rot for new once it has mended a part', async () => {
    const subject = await sealed();
    const blocks = subject.blocksOf('/d0/f0');
    subject.spoil(blocks[0], blocks[16], blocks[1]);
    await fsck(subject.image, { scrub: true, repair: 'all' });
    expect((await subject.scrub({ mend: true })).rot.map(({ state }) => state)).toEqual(['wrong', 'mended']);
    for (let count = 0; count < 2; count++) expect((await subject.scrub()).hasNewRot).toBe(false);
  });

  test('goes on where it stopped, with the segments that have no seal first', async () => {
    const subject = await Subject.make();
    const full = withVolume(subject.image, ({ metadata }) => [...metadata.sufile.usedSegments()].length - 2);
    const nights = [];
    for (let night = 0; night < full; night++) nights.push(await subject.scrub({ maxTime: 0 }));
    expect(nights.map(({ segmentsSealed, complete }) => [segmentsSealed, complete])).toEqual(
      nights.map(() => [1, false]),
    );
    expect(nights.at(-1).lastRead.map(({ time }) => time === null)).toEqual([
      true,
      ...nights.map(() => false),
    ]);

    await subject.pad();
    const seals = subject.sealFiles().length;
    for (let night = 0; night < 2; night++)
      expect((await subject.scrub({ maxTime: 0 })).segmentsSealed).toBe(1);
    expect(subject.sealFiles()).toHaveLength(seals + 2);
    const before = (await subject.scrub()).lastRead[0].time;
    for (let night = 0; night < seals + 2; night++) await subject.scrub({ maxTime: 0 });
    expect((await subject.scrub({ maxTime: 0 })).lastRead[0].time.getTime()).toBeGreaterThan(
      before.getTime(),
    );
  });

  test('reports what it has mended when it is interrupted', async () => {
    const subject = await sealed();
    subject.spoil(subject.blocksOf('/d0/f0')[0]);
    const interrupted = () => subject.scrub({ mend: true, limitRate: 1, signal: AbortSignal.abort() });
    const result = await interrupted();
    expect([result.hasNewRot, result.complete, named(result)]).toEqual([true, false, ['mended /d0/f0']]);
    await expect(interrupted()).rejects.toMatchObject({ code: 'cancelled' });
  });

  test('does not take the work of a writer beside it for rot', async () => {
    const subject = await sealed();
    let rounds = 0;
    const onProgress = () => {
      if (rounds++ > 0) return;
      for (let count = 0; count < 5; count++) {
        succeeds('clean', '-q', '--all', '--protect', 0, subject.image);
        succeeds('sync', '-q', subject.image, makeTree({ pad: noise(2_000_000, count) }));
      }
    };
    const result = await subject.scrub({ limitRate: 4 << 20, onProgress });
    expect(rounds).toBeGreaterThan(0);
    expect(result).toMatchObject({ hasNewRot: false, rot: [], complete: true });
  });

  test('are used by fsck and salvage too', async () => {
    const subject = await sealed();
    const { image, seals, bytes: sound } = subject;
    subject.spoil(...span(logsOf(image)[1].start, 16), subject.blocksOf('/d2/f50')[3]);
    const out = scratchPath('out');
    expect(await salvage(image, out, { seals })).toMatchObject({ notes: [], warnings: [] });
    for (const [path, content] of Object.entries(subject.files))
      expect(fs.readFileSync(`${out}/${path}`).equals(content)).toBe(true);
    const { stdout } = fails(1, /^$/, 'fsck', '-p', '--scrub', '--seals', seals, image);
    expect(stdout).toContain('/d2/f50');
    expect(subject.bytes.subarray(2048, -4096).equals(sound.subarray(2048, -4096))).toBe(true);
    fails(0, /has no seals of this volume/, 'fsck', '-n', '--seals', scratchPath('none'), image);
  });

  test.skipIf(!has.corpus).each(casesOf('corpus'))(
    'finds nothing in %s, and leaves it as it is',
    async (name) => {
      const subject = Object.assign(new Subject(), { image: unpack(name) });
      const { mtimeMs } = fs.statSync(subject.image);
      const [first, second] = [await subject.scrub(), await subject.scrub({ mend: true })];
      expect([first.hasNewRot, second.hasNewRot, second.segmentsSealed]).toEqual([false, false, 0]);
      expect(first.segmentsSealed).toBeGreaterThanOrEqual(first.segmentsRead - 1);
      expect(fs.statSync(subject.image).mtimeMs).toBe(mtimeMs);
    },
  );
});

describe('lfs scrub', () => {
  test('says 3 for rot, with the command that mends it, and is silent under -q otherwise', async () => {
    const subject = await Subject.make();
    const { image, seals } = subject;
    expect(succeeds('scrub', image, '--seals', seals, '-q')).toMatchObject({ stdout: '', stderr: '' });
    expect(fs.statSync(seals).mode & 0o077).toBe(0);
    expect(new Set(subject.sealFiles().map((path) => fs.statSync(path).mode & 0o777))).toEqual(
      new Set([0o600]),
    );
    subject.spoil(subject.blocksOf('/d0/f0')[0]);
    const { stdout } = fails(3, /^$/, 'scrub', image, '--seals', seals, '-q');
    expect(stdout).toContain('  /d0/f0\n');
    const command = /^To mend it: lfs (.*)$/m.exec(stdout)[1].split(' ');
    expect(fails(3, /^$/, ...command).stdout).toMatch(
      /Mended \(1\):\n {2}\/d0\/f0\n[^]*Protected by outside seals/,
    );
    succeeds(...command);
  });

  test('says how to end a recorded doubt that it has healed', async () => {
    const subject = await sealed();
    const [{ image, seals }, older, blocks] = [subject, subject.copy(), subject.blocksOf('/d0/f0')];
    subject.spoil(blocks[0], blocks[16]);
    await fsck(image, { scrub: true, seals, repair: 'all' });
    const { stdout } = succeeds('scrub', '-q', image, '--seals', seals, '--mend', '--heal-from', older);
    const command = /^To end the doubts.*`lfs (.*)`/m.exec(stdout)[1].split(' ');
    expect(fails(1, /^$/, ...command).stdout).toContain('doubts-outdated');
  });

  test('counts a damaged superblock as rot', async () => {
    const subject = await Subject.make();
    subject.write(Buffer.from('rot'), 1024 + 40);
    expect(fails(3, /^$/, 'scrub', subject.image).stdout).toMatch(/superblock is unusable[^]*lfs fsck -pf/);
  });

  test('says 1 if it cannot run, and 2 for a wrong command line', async () => {
    const { image } = await Subject.make();
    fails(1, /cannot open/, 'scrub', scratchPath());
    fails(1, /cannot keep seals in/, 'scrub', image, '--seals', `${image}/seals`);
    fails(2, /rate of 0/, 'scrub', image, '--limit-rate', 0);
    fails(2, /not a duration/, 'scrub', image, '--max-time', 'soon');
    fails(2, /another volume/, 'scrub', image, '--heal-from', (await Subject.make()).image);
  });
});
