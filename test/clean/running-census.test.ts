// The counts that the cleaner of a mounted volume keeps up to date must be those that a scan of the whole DAT gives.
import { expect, test, vi } from 'vitest';
import { clean, MemoryDevice, mkfs, Volume } from '../../lib';
import { Pacer } from '../../lib/base/pacer';
import { takeCensus } from '../../lib/clean/census';
import { RunningCensus } from '../../lib/clean/mounted/running-census';
import { Dat } from '../../lib/metadata/dat';
import { CheckpointWriter } from '../../lib/volume/write/checkpoint-writer';
import { noise, seededRandom } from '../support/random';

const BLOCK = 1024;

async function volumeWithFiles(count: number): Promise<Volume> {
  const device = new MemoryDevice(6 << 20);
  await mkfs(device, { blockSize: BLOCK, blocksPerSegment: 64 });
  const volume = Volume.open(device, { writable: true });
  await volume.transact((edit) => {
    for (let index = 0; index < count; index++) edit.writeFile(`/${index}`, noise(20 * BLOCK, `${index}`));
  });
  return volume;
}

/** Updates `running`, compares it with a whole scan, and returns how many blocks of the DAT it has read. */
async function expectExact(running: RunningCensus, volume: Volume, keep: number[] = []): Promise<number> {
  const state = volume.onDisk;
  const whole = takeCensus(state, { now: 0, protect: 0, keep });
  const snapshots = Array.from(state.metadata.cpfile.snapshots(), ({ cno }) => cno);
  const reads = vi.spyOn(Dat.prototype, 'forEachRunIn');
  await running.update(state, { checkpoints: whole.kept, snapshots }, new Pacer());
  const count = reads.mock.calls.length;
  reads.mockRestore();
  const figures = ({ segment, live, gain }): number[] => [segment, live, gain];
  expect(running.candidates(0).map(figures)).toEqual(
    whole.segments.filter(({ isActive }) => !isActive).map(figures),
  );
  expect(whole).toMatchObject(running.held());
  return count;
}

test('they stay exact through writes, snapshots, protection that ends, and another cleaner', async () => {
  const volume = await volumeWithFiles(60);
  const [running, random] = [new RunningCensus(volume.onDisk.geometry), seededRandom('census')];
  for (let step = 0; step < 120; step++) {
    await volume.transact((edit) => {
      for (let count = 0; count < 3; count++)
        edit.writeFile(`/${random.below(60)}`, noise((1 + random.below(30)) * BLOCK, `${step}`));
    });
    const checkpoints = volume.checkpoints().map(({ cno }) => cno);
    const snapshots = Array.from(volume.metadata.cpfile.snapshots(), ({ cno }) => cno);
    const chosen =
      snapshots.length > 1 ? snapshots[random.below(2)]! : checkpoints[random.below(checkpoints.length)]!;
    if (step % 4 === 0)
      await volume.rewrite((state) => {
        const writer = new CheckpointWriter(state.origin(), { reserve: 'all' });
        writer.metadata.cpfile[snapshots.includes(chosen) ? 'releaseSnapshot' : 'makeSnapshot'](chosen);
        writer.commit();
      });
    if (step % 10 === 9) await clean(volume, { protect: 0 });
    // Some updates are left out, so that segments are freed and filled again between two.
    if (random.below(3) > 0 && step % 40 < 25)
      await expectExact(running, volume, checkpoints.slice(-random.below(6)));
  }
  expect(volume.onDisk.head.log.header.sequence).toBeGreaterThan(1.5 * volume.onDisk.geometry.segments);
});

test('an update reads only what has changed, and what a checkpoint that is given up has held', async () => {
  const volume = await volumeWithFiles(150);
  const running = new RunningCensus(volume.onDisk.geometry);
  const before = volume.metadata.cno;
  expect(await expectExact(running, volume)).toBeGreaterThan(90);
  expect(await expectExact(running, volume)).toBe(0);
  await volume.transact((edit) => edit.remove('/70'));
  expect(await expectExact(running, volume, [before])).toBeLessThan(12);
  expect(running.held().heldByProtection).toBeGreaterThan(20);
  expect(await expectExact(running, volume)).toBeLessThan(8);
  expect(running.held().heldByProtection).toBe(0);
});

test('an update that is cut short leaves the rest to the next', async () => {
  const volume = await volumeWithFiles(150);
  const running = new RunningCensus(volume.onDisk.geometry);
  const { forEachRunIn } = Dat.prototype;
  const reads = vi.spyOn(Dat.prototype, 'forEachRunIn').mockImplementation(function (this: Dat, key, visit) {
    if (key === 60) throw new Error('overtaken');
    forEachRunIn.call(this, key, visit);
  });
  const kept = { checkpoints: [volume.metadata.cno], snapshots: [] };
  await expect(running.update(volume.onDisk, kept, new Pacer())).rejects.toThrow('overtaken');
  reads.mockRestore();
  await volume.transact((edit) => edit.remove('/3'));
  expect(await expectExact(running, volume)).toBeLessThan(60);
});
