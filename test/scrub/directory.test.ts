// A directory of seals that is stale, damaged or of another volume must cause no wrong mend and no false alarm.
import fs from 'node:fs';
import { gunzipSync } from 'node:zlib';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { FileDevice, fsck, readFile } from '../../lib';
import { scrub } from '../../lib/scrub/scrub';
import { withVolume } from '../support/manifest';
import { noise, seededRandom } from '../support/random';
import { fixturePath } from '../support/volumes/fixtures';
import { logsOf } from '../support/volumes/sealed';
import { named, Subject } from './subject';

const contentOf = ({ image }, path) => withVolume(image, (volume) => readFile(volume.root(), path));

async function laundered() {
  const subject = await Subject.make();
  await subject.pad();
  await subject.scrub();
  const older = FileDevice.open(subject.copy());
  subject.spoil(subject.blocksOf('/d1/f7')[2]);
  await subject.moveAll();
  expect((await fsck(subject.image, { scrub: true })).problems).toEqual([]);
  expect(contentOf(subject, '/d1/f7').equals(subject.files['d1/f7'])).toBe(false);
  return { subject, older };
}

async function expectWhole(subject) {
  expect(await subject.scrub()).toMatchObject({ hasNewRot: false, rot: [] });
  expect((await fsck(subject.image, { scrub: true, seals: subject.seals })).problems).toEqual([]);
  for (const [path, content] of Object.entries(subject.files))
    expect(contentOf(subject, path).equals(content), path).toBe(true);
}

describe('rot that a cleaner has moved', () => {
  test('is mended by the parity of its old segment, while that is not written over', async () => {
    const { subject } = await laundered();
    expect(await subject.scrub()).toMatchObject({ rot: [{ isMoved: true, state: 'mendable' }] });
    expect(named(await subject.scrub({ mend: true }))).toEqual(['mended /d1/f7']);
    await expectWhole(subject);
    const { segmentsRead } = await subject.scrub();
    await subject.pad('more');
    await subject.scrub();
    expect(subject.sealFiles().length).toBeLessThanOrEqual(segmentsRead + 2);
  });

  test('is named however often it moves on, until a backup heals it', async () => {
    const { subject, older } = await laundered();
    for (let moves = 0; moves < 2; moves++) {
      subject.eraseFree();
      expect(named(await subject.scrub({ mend: true }))).toEqual(['wrong /d1/f7']);
      await subject.pad(`pad${moves}`);
      await subject.scrub();
      await subject.moveAll();
    }
    expect(named(await subject.scrub({ mend: true, healFrom: [older] }))).toEqual(['mended /d1/f7']);
    await expectWhole(subject);
  });

  test('is no longer reported once the file is rewritten', async () => {
    const { subject } = await laundered();
    subject.eraseFree();
    await subject.edit((each) => each.writeFile('/d1/f7', subject.files['d1/f7']));
    await expectWhole(subject);
  });

  test('is healed by fsck, or recorded as a doubt that a check without the seals does not end', async () => {
    const { subject } = await laundered();
    const options = { scrub: true, seals: subject.seals, repair: 'all' };
    const before = subject.bytes;
    expect((await fsck(subject.image, options)).problems).toMatchObject([
      { code: 'block-damaged', paths: ['/d1/f7'] },
    ]);
    expect(contentOf(subject, '/d1/f7').equals(subject.files['d1/f7'])).toBe(true);

    fs.writeFileSync(subject.image, before);
    subject.eraseFree();
    expect((await fsck(subject.image, options)).files).toMatchObject([{ path: '/d1/f7', state: 'doubtful' }]);
    expect((await subject.scrub()).hasNewRot).toBe(false);
    expect((await fsck(subject.image, { scrub: true, repair: 'all' })).files).toMatchObject([
      { path: '/d1/f7' },
    ]);
    await subject.moveAll();
    expect((await subject.scrub()).hasNewRot).toBe(false);
  });
});

describe('a directory of seals', () => {
  test('that is damaged or cut short loses only protection, and is made whole again', async () => {
    const subject = await Subject.make();
    await subject.scrub();
    const random = seededRandom('directory');
    const [sound, address] = [subject.bytes, subject.blocksOf('/d0/f0')[4]];
    const files = new Map(subject.sealFiles().map((path) => [path, fs.readFileSync(path)]));
    const progress = subject.sealFiles()[0].replace(/\d+\/[^/]*$/, 'progress');
    const harms = [
      (data) => data.subarray(0, random.below(data.length)),
      (data) => Buffer.from(data).fill(0xff, random.below(64), 64),
      (data, at = random.below(data.length)) => Buffer.from(data).fill(data[at] ^ 1, at, at + 1),
      (data) => noise(data.length),
      () => random.pick([...files.values()]),
    ];
    const states = new Set();
    for (let round = 0; round < 30; round++) {
      const harmAll = () => {
        for (const [path, data] of files) fs.writeFileSync(path, harms[round % harms.length](data));
        fs.writeFileSync(progress, harms[round % harms.length](fs.readFileSync(progress)));
      };
      harmAll();
      expect((await subject.scrub({ mend: true })).hasNewRot).toBe(false);
      for (const [path, data] of files) expect(fs.readFileSync(path).equals(data)).toBe(true);

      harmAll();
      subject.spoil(address);
      const rotten = subject.bytes;
      const { state } = (await subject.scrub({ mend: true })).files.find(({ path }) => path === '/d0/f0');
      expect(subject.bytes.equals(state === 'mended' ? sound : rotten)).toBe(true);
      states.add(state);
      fs.writeFileSync(subject.image, sound);
    }
    expect(states).toEqual(new Set(['mended', 'wrong', 'doubtful']));
  });

  test('mends a destroyed summary and another block of its log, once a later log shows whose the seal is', async () => {
    vi.stubEnv('SOURCE_DATE_EPOCH', '1800000000');
    onTestFinished(() => void vi.unstubAllEnvs());
    const subject = await Subject.make();
    vi.stubEnv('SOURCE_DATE_EPOCH', '1800000001');
    await subject.pad();
    await subject.scrub();
    const [sound, { start }] = [subject.bytes, logsOf(subject.image)[1]];
    subject.spoil(start, start + 100);
    expect((await subject.scrub({ mend: true })).hasNewRot).toBe(true);
    expect(subject.bytes.equals(sound)).toBe(true);
  });

  test('counts no seal that is cut short as protection, and makes those first', async () => {
    const subject = await Subject.make();
    const { sealedBytes } = await subject.scrub();
    for (const path of subject.sealFiles().slice(-2)) fs.truncateSync(path, 4096);
    const first = await subject.scrub({ maxTime: 0 });
    expect([first.segmentsSealed, first.sealedBytes]).toEqual([1, sealedBytes - 256 * 1024]);
  });

  test('that is full still gives up its spent seals, and notes the place', async () => {
    const subject = await Subject.make();
    await subject.scrub();
    await subject.edit((each) => Object.keys(subject.files).forEach((path) => each.remove(`/${path}`)));
    await subject.moveAll();
    await subject.pad();
    const before = subject.sealFiles().length;
    const refusal = vi.spyOn(fs, 'writeFileSync').mockImplementation(() => {
      throw Object.assign(new Error('full'), { code: 'ENOSPC', errno: -28, syscall: 'write' });
    });
    onTestFinished(() => refusal.mockRestore());
    expect((await scrub(subject.image, { seals: subject.seals })).sealFailure.message).toMatch(/no space/);
    expect(subject.sealFiles().length).toBeLessThan(before);
    expect((await subject.scrub({ maxTime: 0 })).lastRead[0].time).not.toBeNull();
  });

  test('may serve several volumes', async () => {
    const [first, second] = [await Subject.make(), await Subject.make({ count: 50 })];
    second.seals = first.seals;
    for (const subject of [first, second]) expect((await subject.scrub()).hasNewRot).toBe(false);
    first.spoil(first.blocksOf('/d0/f0')[0]);
    expect(named(await first.scrub())).toEqual(['mendable /d0/f0']);
  });

  // With SOURCE_DATE_EPOCH, the two histories differ in nothing but one block of a file.
  test.each(['as it is', 'moved', 'with its summary destroyed', 'wholly written over'])(
    'of another history of the volume is not held against a file that is %s',
    async (fate) => {
      vi.stubEnv('SOURCE_DATE_EPOCH', '1800000000');
      onTestFinished(() => void vi.unstubAllEnvs());
      const subject = await Subject.make({ count: 9 });
      const parting = subject.bytes;
      const write = async (content) => {
        await subject.edit((each) => each.writeFile('/new', content));
        await subject.pad();
      };
      const content = noise(300 * 1024);
      await write(content);
      await subject.scrub();
      fs.writeFileSync(subject.image, parting);
      subject.files['new'] =
        fate === 'wholly written over'
          ? noise(content.length, 'other')
          : Buffer.from(content).fill(1, 200_000, 200_001);
      await write(subject.files['new']);

      if (fate === 'with its summary destroyed') {
        const address = subject.blocksOf('/new')[Math.floor(200_000 / 1024)];
        subject.spoil(logsOf(subject.image).findLast(({ start }) => start < address).start);
        expect((await subject.scrub({ mend: true })).hasNewRot).toBe(true);
        expect(subject.bytes.includes(subject.files['new'].subarray(199_990, 200_010))).toBe(true);
        return;
      }
      if (fate !== 'as it is') await subject.moveAll();
      if (fate === 'wholly written over') subject.eraseFree();
      const before = subject.bytes;
      expect((await fsck(subject.image, { scrub: true, seals: subject.seals })).problems).toEqual([]);
      expect((await subject.scrub({ mend: true })).hasNewRot).toBe(false);
      expect(subject.bytes.equals(before)).toBe(true);
      await expectWhole(subject);
    },
  );

  test('of version 1 mends a run of rot, and rot that a cleaner has moved', async () => {
    const subject = new Subject();
    fs.writeFileSync(subject.image, gunzipSync(fs.readFileSync(fixturePath('outside-seals-v1/image.gz'))));
    fs.cpSync(fixturePath('outside-seals-v1/seals'), subject.seals, { recursive: true });
    const first = await subject.scrub({ maxTime: 0 });
    expect(first.lastRead[0].time).toEqual(new Date(1_700_000_000_000));
    const result = await subject.scrub({ mend: true });
    expect(named(result)).toEqual(['mended /docs/caf\udce9', 'mended /large', 'mended /later']);
    expect(result.rot.map(({ isMoved }) => isMoved)).toContain(true);
    expect(String(contentOf(subject, '/large'))).toBe('0123456789'.repeat(8000));
    expect(String(contentOf(subject, '/later'))).toBe('abcdefghij'.repeat(20_000));
  });
});
