// The cleaner of a mounted volume never gives rot a good checksum, and never frees a segment on the word of damaged metadata.
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { fsck, LogReader, lookup, Volume } from '../../lib';
import { DatEntry, SEGMENT_DIRTY, SEGMENT_ERROR } from '../../lib/format/records';
import type { Cpfile } from '../../lib/metadata/cpfile';
import { CheckpointWriter } from '../../lib/volume/write/checkpoint-writer';
import { json, LFS, lfs, projectRoot, succeeds } from '../support/cli';
import { withVolume } from '../support/manifest';
import { has } from '../support/needs';
import { noise } from '../support/random';
import { scratchPath } from '../support/scratch';
import { makeTree } from '../support/volumes/sample-tree';
import { onMounted, smallVolume } from './guest';

const BLOCK = 4096;
const FILES = Object.fromEntries(
  Array.from({ length: 120 }, (_, at) => [`${at}`, noise(8 * BLOCK, `${at}`)]),
);
const isRemoved = (name: string): boolean => Number(name) % 2 === 1;

interface Owned {
  name: string;
  address: number;
  pointer: number;
}

/** A volume of which every other file has been removed, and the blocks of files in its first segments. */
async function thinned(seal: boolean): Promise<{ image: string; live: Owned[][]; dead: Owned[][] }> {
  const image = await smallVolume({ from: makeTree(FILES), seal });
  const volume = Volume.open(image, { writable: true });
  const names = new Map(Object.keys(FILES).map((name) => [lookup(volume.root(), name).id, name]));
  const reader = new LogReader(volume.device, volume.metadata.geometry);
  const segments = Array.from({ length: 12 }, (_, segment) =>
    [...reader.logsOf(segment)]
      .flatMap((log) => reader.blocks(log))
      .flatMap(({ ino, level, address, pointer }) =>
        names.has(ino) && level === 0 ? { name: names.get(ino)!, address, pointer } : [],
      ),
  );
  await volume.transact((edit) =>
    Object.keys(FILES)
      .filter(isRemoved)
      .forEach((name) => edit.remove(`/${name}`)),
  );
  volume.close();
  const live = segments.map((blocks) => blocks.filter(({ name }) => !isRemoved(name)));
  return { image, live, dead: segments.map((blocks) => blocks.filter(({ name }) => isRemoved(name))) };
}

function spoil(image: string, blocks: readonly { address: number }[]): void {
  const fd = fs.openSync(image, 'r+');
  for (const { address } of blocks)
    fs.writeSync(fd, noise(BLOCK, `rot ${address}`), 0, BLOCK, address * BLOCK);
  fs.closeSync(fd);
}

const cleanAll = (name: string, flags = ''): string =>
  `echo --- ${name}; lfs clean $MNT --all --protect 0 --json ${flags} 2>/run/warnings || echo $? >/run/status
  echo --- ${name} status; cat /run/status 2>/dev/null || echo 0; rm -f /run/status`;

const segmentsOf = (report: string): number[] =>
  JSON.parse(report)
    .damaged.map(({ segment }) => segment)
    .sort((left, right) => left - right);

async function namedByScrub(image: string): Promise<Set<string>> {
  const { problems } = await fsck(image, { scrub: true });
  return new Set(problems.flatMap(({ paths = [] }) => paths.map((path) => path.slice(1))));
}

function expectFilesRight(image: string, except: ReadonlySet<string> = new Set()): void {
  const names = Object.keys(FILES).filter((name) => !isRemoved(name) && !except.has(name));
  const out = scratchPath();
  // The files that are left out of the comparison may fail to be read.
  lfs('extract', '-q', image, out);
  for (const name of names) expect(fs.readFileSync(`${out}/${name}`).equals(FILES[name]!), name).toBe(true);
}

test('unmounted, the cleaner mends by outside seals, and --seal still seals the logs', async () => {
  const { image, live } = await thinned(false);
  const seals = scratchPath();
  succeeds('scrub', '-q', image, '--seals', seals);
  spoil(image, [live[3]![0]!]);
  expect(json('clean', image, '--all', '--protect', '0', '--seals', seals, '--dry-run').damaged).toEqual([]);
  expect(json('clean', image, '--seal', '--seals', seals).damaged).toEqual([]);
  expect(succeeds('df', image).stdout).toMatch(/Sealed: 100%/);
  expectFilesRight(image);
  expect(succeeds('clean', image, '--seals', scratchPath()).stderr).toMatch(/has no seals of this volume/);
});

describe.skipIf(!has.kernel)('the cleaner of a mounted volume', () => {
  test('mends what the seal in a log can, passes over dead rot, and leaves the rest', async () => {
    const { image, live, dead } = await thinned(true);
    spoil(image, [live[2]![0]!, ...live[4]!, ...dead[6]!, { address: 8 * 64 }]);
    const { parts } = await onMounted(image, `${cleanAll('first')}; detach`);
    expect([segmentsOf(parts.first), parts['first status']]).toEqual([[4], '3\n']);
    expect(JSON.parse(parts.first).warnings).toEqual([
      `block ${live[2]![0]!.address} is damaged, and now mended`,
    ]);
    const lost = new Set(live[4]!.map(({ name }) => name));
    expect(await namedByScrub(image)).toEqual(lost);
    expectFilesRight(image, lost);
  });

  test('leaves a log that fails its checksum, until outside seals mend it', async () => {
    const { image, live, dead } = await thinned(false);
    const seals = scratchPath();
    succeeds('scrub', '-q', image, '--seals', seals);
    spoil(image, [live[2]![0]!, ...dead[4]!, { address: 6 * 64 }]);
    const { parts } = await onMounted(
      image,
      `${cleanAll('without')}\n${cleanAll('with', `--seals ${seals}`)}; detach`,
    );
    expect([segmentsOf(parts.without), parts['without status']]).toEqual([[2, 4, 6], '3\n']);
    expect([segmentsOf(parts.with), parts['with status']]).toEqual([[], '0\n']);
    expect((await fsck(image, { scrub: true })).problems).toEqual([]);
    expectFilesRight(image);
  });

  test('mends a block of the DAT before the kernel changes an entry in it', async () => {
    const { image, live } = await thinned(true);
    const { pointer } = live[6]![0]!;
    const volume = Volume.open(image, { writable: true });
    // Linux would not mount a volume whose last log is rotten.
    await volume.transact((edit) => edit.mkdir('/later'));
    const { file, pool } = volume.metadata.dat;
    const address = file.map.lookup(pool.layout.entryKey(pointer));
    volume.close();
    const fd = fs.openSync(image, 'r+');
    fs.writeSync(fd, 'rot', address * BLOCK + pool.layout.entryOffset(pointer));
    fs.closeSync(fd);
    const { parts } = await onMounted(image, `${cleanAll('first')}; detach`, { allow: /drop_caches/ });
    expect(segmentsOf(parts.first)).toEqual([]);
    expect(JSON.parse(parts.first).warnings).toContain(`block ${address} is damaged, and now mended`);
    expect((await fsck(image, { scrub: true })).problems).toEqual([]);
    expectFilesRight(image);
  });

  test('frees nothing of a snapshot that the cpfile lists under a wrong number', async () => {
    const image = await smallVolume({ from: makeTree(FILES) });
    const volume = Volume.open(image, { writable: true });
    const snapshot = volume.metadata.cno;
    const change = (work: (cpfile: Cpfile) => void): Promise<void> =>
      volume.rewrite((state) => {
        const writer = new CheckpointWriter(state.origin(), { reserve: 'all' });
        work(writer.metadata.cpfile);
        writer.commit();
      });
    await volume.transact((edit) => Object.keys(FILES).forEach((name) => edit.remove(`/${name}`)));
    await change((cpfile) => cpfile.makeSnapshot(snapshot));
    await change((cpfile) => {
      cpfile.delete(snapshot + 1);
      cpfile.update(snapshot, { cno: snapshot + 1 });
    });
    volume.close();
    const { output } = await onMounted(image, `try lfs clean $MNT --all --protect 0; detach`, {
      allow: /cannot delete checkpoints/,
    });
    expect(output).toMatch(/lfs fsck[^]*status 1\n$/);
    const out = scratchPath();
    succeeds('extract', '-q', image, out, '--at', snapshot);
    for (const name in FILES) expect(fs.readFileSync(`${out}/${name}`).equals(FILES[name]!), name).toBe(true);
  });

  test('sees rot that strikes while it waits for the lock', async () => {
    const { image, live } = await thinned(false);
    const { output } = await onMounted(
      image,
      `program <<'END'
        import { cleanMounted } from '${projectRoot}/dist/lib/clean/mounted/clean-mounted.js';
        import { CleanerLock } from '${projectRoot}/dist/lib/kernel/cleaner-lock.js';
        const { acquire } = CleanerLock.prototype;
        CleanerLock.prototype.acquire = function () {
          CleanerLock.prototype.acquire = acquire;
          sh('dd if=/dev/urandom of=$DEV bs=${BLOCK} seek=${live[2]![0]!.address} count=1 oflag=direct status=none');
          acquire.call(this);
        };
        console.log(JSON.stringify(await cleanMounted(MNT, { all: true, protect: 0, policy: 'timestamp' })));
END
      detach`,
    );
    expect(segmentsOf(output)).toEqual([2]);
  });

  test('reports the rot that it has met, although the run then fails', async () => {
    const { image, live } = await thinned(true);
    spoil(image, [live[2]![0]!, ...live[4]!]);
    const volume = Volume.open(image, { writable: true });
    // A snapshot that has lost its flag fails the first pass, once its victims have been verified.
    await volume.rewrite((state) => {
      const writer = new CheckpointWriter(state.origin(), { reserve: 'all' });
      writer.metadata.cpfile.makeSnapshot(state.head.cno);
      writer.metadata.cpfile.update(state.head.cno, { flags: 0 });
      writer.commit();
    });
    volume.close();
    const { output } = await onMounted(
      image,
      `try lfs clean $MNT --all --protect 0 --policy timestamp 2>&1; detach`,
      { allow: /drop_caches/ },
    );
    expect(output).toMatch(
      /now mended\n.*segment 4 was left alone.*\nerror: .*counts 1 snapshots[^]*status 1\n$/,
    );
  });

  test('that watches warns of a segment once, and cleans it when it has been mended', async () => {
    const { image, live } = await thinned(false);
    const { address } = live[2]![0]!;
    const saved = scratchPath();
    fs.writeFileSync(saved, fs.readFileSync(image).subarray(address * BLOCK, (address + 1) * BLOCK));
    spoil(image, [{ address }]);
    const { output } = await onMounted(
      image,
      `${process.execPath} ${LFS} clean $MNT -q --watch --protect 0 --target 100% 2>/run/warnings & watcher=$!
      await 'grep -q "no segment is worth" /run/warnings'; sleep 6
      dd if=${saved} of=$DEV bs=${BLOCK} seek=${address} oflag=direct status=none
      await 'sleep 1; [ -z "$(lssu -i 2 -n 1 $DEV | awk "\\$1 == 2")" ]'
      kill $watcher; try wait $watcher; grep segment.2 /run/warnings; detach`,
    );
    expect(output).toMatch(/^status 0\nwarning: segment 2 was left alone.*\n$/);
    expectFilesRight(image);
  });

  test('frees nothing that a wrong DAT hides, and no segment that is marked as bad', async () => {
    const { image, live } = await thinned(false);
    const volume = Volume.open(image, { writable: true });
    await volume.rewrite((state) => {
      const writer = new CheckpointWriter(state.origin(), { reserve: 'all' });
      const { dat, sufile } = writer.metadata;
      const change = ({ pointer }: Owned, fields: Partial<DatEntry>): unknown =>
        DatEntry.encode(fields, dat.pool.edit(pointer), dat.pool.layout.entryOffset(pointer));
      change(live[2]![0]!, { block: live[3]![0]!.address });
      change(live[5]![0]!, { start: 0, end: 0 });
      sufile.update(9, { flags: SEGMENT_DIRTY | SEGMENT_ERROR });
      writer.commit();
    });
    volume.close();
    const { parts } = await onMounted(image, `${cleanAll('first')}; detach`);
    expect(segmentsOf(parts.first)).toEqual([2, 5]);
    const isClean = withVolume(image, ({ metadata }) => [2, 5, 9].map((at) => metadata.sufile.isClean(at)));
    expect(isClean).toEqual([false, false, false]);
    expect(JSON.parse(parts.first).segmentsFreed).toBeGreaterThan(8);
  });
});
