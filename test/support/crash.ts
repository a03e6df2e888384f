// The crash harness. It records what a writer does to a device, and rebuilds what a power cut could leave.
import fs from 'node:fs';
import { expect } from 'vitest';
import { MemoryDevice, readFile, Volume } from '../../lib';
import { manifestOf, withVolume } from './manifest';
import { noise, seededRandom } from './random';
import { scratchPath } from './scratch';

const SECTOR = 512;

/** An overlay that notes every write and flush. */
export class RecordingDevice extends MemoryDevice {
  operations = [];

  write(data, offset) {
    this.operations.push({ offset, data: Buffer.from(data) });
    super.write(data, offset);
  }

  flush() {
    this.operations.push('flush');
  }

  close() {}
}

const sectorsOf = ({ offset, data }) =>
  Array.from({ length: Math.ceil(data.length / SECTOR) }, (_, index) => ({
    offset: offset + index * SECTOR,
    data: data.subarray(index * SECTOR, (index + 1) * SECTOR),
  }));

function shuffled(items, random) {
  return items
    .map((item) => [random.below(2 ** 30), item])
    .sort(([a], [b]) => a - b)
    .map(([, item]) => item);
}

/** What may reach the disk of the writes since the last flush. Those from `torn` on are tried several times. */
const FATES = {
  whole: (writes) => writes,
  onlyLast: (writes) => writes.slice(-1),
  torn: (writes, random) => [
    ...writes.slice(0, -1),
    ...sectorsOf(writes.at(-1)).slice(0, 1 + random.below(sectorsOf(writes.at(-1)).length)),
  ],
  reordered: (writes, random) => shuffled(writes, random).filter(() => random.chance(0.6)),
  scattered: (writes, random) => writes.flatMap(sectorsOf).filter(() => random.chance(0.9)),
};

/** Yields `{ id, device }` for a cut after each operation. The same id always gives the same bytes. */
export function* crashStates(name, base, operations, tries = 2) {
  for (let cut = 1; cut <= operations.length; cut++) {
    const done = operations.slice(0, cut);
    const durable = done.slice(0, done.lastIndexOf('flush') + 1).filter((operation) => operation !== 'flush');
    const pending = done.slice(done.lastIndexOf('flush') + 1);
    const fates =
      pending.length === 0
        ? ['whole']
        : Object.keys(FATES).filter(
            (fate) => pending.length > 1 || !['onlyLast', 'reordered'].includes(fate),
          );
    for (const fate of fates) {
      for (let attempt = 0; attempt < (['whole', 'onlyLast'].includes(fate) ? 1 : tries); attempt++) {
        const id = `${name}/${cut}.${fate}.${attempt}`;
        const device = new RecordingDevice(base);
        for (const { data, offset } of [...durable, ...FATES[fate](pending, seededRandom(id))])
          device.write(data, offset);
        yield { id, device, isFinal: cut === operations.length };
      }
    }
  }
}

/** Everything that a user stored, with the manifests that the kernel should see. */
export function stateOf(image) {
  return withVolume(image, (volume) => ({
    label: volume.info().label,
    checkpoints: volume.checkpoints().map(({ cno, snapshot, name }) => [cno, snapshot, name].join()),
    latest: manifestOf(volume.root()),
    snapshots: Object.fromEntries(volume.snapshots().map(({ cno }) => [cno, manifestOf(volume.root(cno))])),
  }));
}

export async function record(base, write) {
  const device = new RecordingDevice(base);
  await write(device);
  return device;
}

export const onVolume = (work) => (device) => work(Volume.open(device, { writable: true }));

function replaying(id, check) {
  const wanted = process.env.LFS_CRASH_ID;
  if (wanted && wanted !== id && !wanted.startsWith(`${id}/`)) return Promise.resolve();
  return check().catch((error) => {
    if (!error.message.includes('LFS_CRASH_ID'))
      error.message = `Replay with LFS_CRASH_ID=${id}\n${error.message}`;
    throw error;
  });
}

/**
 * Cuts `write` everywhere. Each state must read as the old one or the new one, stay so when its recovery is
 * cut too, and take a further commit that no abandoned log chains onto. Returns the states that it checked.
 */
export async function expectAtomic(
  name,
  base,
  write,
  { tries, carriesOn = true, view = stateOf, verify = () => {} } = {},
) {
  const finished = await record(base, write);
  expect(finished.operations.at(-1)).toBe('flush');
  const [before, after] = [view(new RecordingDevice(base)), view(finished)];
  const checked = [];

  for (const { id, device, isFinal } of crashStates(name, base, finished.operations, tries)) {
    await replaying(id, async () => {
      const state = view(device);
      const isNew = JSON.stringify(state) === JSON.stringify(after);
      expect(state).toEqual(isNew || isFinal ? after : before);
      checked.push({ id, device, isNew });

      const recovered = await record(
        device,
        onVolume((volume) => volume.rollForward()),
      );
      const recoveries = [...crashStates(`${id}/recovery`, device, recovered.operations, 1)];
      for (const cutRecovery of recoveries.length > 0 ? [seededRandom(id).pick(recoveries)] : []) {
        await replaying(cutRecovery.id, async () => expect(view(cutRecovery.device)).toEqual(state));
        checked.push({ ...cutRecovery, isNew });
      }

      if (!carriesOn) return;
      const data = noise(seededRandom(id).below(40_000));
      const next = await record(
        device,
        onVolume((volume) =>
          volume.transact((transaction) => transaction.writeFile('/.next', data), { useReserve: true }),
        ),
      );
      // Without its superblocks, so that a reader has to follow the chain to its very end.
      const followed = new RecordingDevice(device);
      for (const operation of next.operations.slice(
        0,
        next.operations.findLastIndex(({ data }) => data?.length > 1024) + 1,
      ))
        if (operation !== 'flush') followed.write(operation.data, operation.offset);
      expect(stateOf(followed)).toEqual(stateOf(next));
      expect(withVolume(next, (volume) => readFile(volume.root(), '/.next')).equals(data)).toBe(true);
      await verify(next);
    });
  }
  return checked;
}

export function saveDevice(device) {
  const path = scratchPath();
  const data = Buffer.allocUnsafe(device.size);
  device.read(data, 0);
  fs.writeFileSync(path, data);
  return path;
}

export function loadDevice(path) {
  const data = fs.readFileSync(path);
  const device = new MemoryDevice(data.length);
  device.write(data, 0);
  return device;
}
