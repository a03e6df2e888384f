// `lfs clean` on a volume that Linux has mounted. Every test also demands that the kernel logs nothing.
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { fsck, Volume } from '../../lib';
import { LFS, projectRoot } from '../support/cli';
import { RECOVERY } from '../support/kernel';
import { has } from '../support/needs';
import { noise } from '../support/random';
import { makeTree, manyFiles } from '../support/volumes/sample-tree';
import { onMounted, smallVolume } from './guest';

/** In a `program`, this runs a script after the next pass has chosen its victims, and before it takes the lock. */
const BEFORE_LOCK = `
  import { cleanMounted } from '${join(projectRoot, 'dist/lib/clean/mounted/clean-mounted.js')}';
  import { MountedPass } from '${join(projectRoot, 'dist/lib/clean/mounted/pass.js')}';
  const { commit } = MountedPass.prototype;
  const beforeLock = (script) => (MountedPass.prototype.commit = function (pacer) {
    MountedPass.prototype.commit = commit;
    sh(script);
    return commit.call(this, pacer);
  });`;

/** `settle` moves both superblocks past what has been written, which spares the cleaner a wait of ten seconds. */
const HELPERS = `
rewrite() { for name in "$@"; do head -c 100000 /dev/urandom >$MNT/$name; done; sync -f $MNT; }
settle() { fsfreeze -f $MNT; fsfreeze -u $MNT; }
newest() { lscp $DEV | awk 'END {print $1}'; }
written() { cat /sys/fs/nilfs2/*/segctor/last_pseg_block; }
export -f rewrite settle`;

const files = (count: number): Record<string, Buffer> =>
  Object.fromEntries(Array.from({ length: count }, (_, index) => [`${index}`, noise(100_000, `${index}`)]));

async function expectSound(image: string): Promise<void> {
  expect((await fsck(image, { scrub: true })).problems).toEqual([]);
}

describe.skipIf(!has.kernel)('cleaning a mounted volume', () => {
  test('keeps snapshots and protected checkpoints, and does what its dry run says', async () => {
    const from = makeTree({ ...files(40), ...manyFiles(200, (index) => `many/${index}`) });
    const image = await smallVolume({ from, blockSize: 1024, blocksPerSegment: 256 });
    const { parts, manifest } = await onMounted(
      image,
      `${HELPERS}
      rewrite $(seq 0 4 39); snapshot=$(mkcp -sp $DEV); record snapshot-before $snapshot
      rewrite $(seq 0 2 39); recent=$(newest); rewrite $(seq 0 8 39); rm -r $MNT/many/1*; settle; record before
      echo --- protected; lfs clean $MNT --all --json; lscp $DEV | awk -v cno=$recent '$1 == cno {exit 1}' && false
      settle; end=$(written)
      echo --- dry; lfs clean $DEV --all --protect 0 --json --dry-run; [ $end = $(written) ]
      echo --- real; lfs clean $MNT --all --protect 0 --json --discard --memory 128M
      echo --- free; echo $(($(stat -fc '%a * %S' $MNT)))
      detach; attach; record after; record snapshot-after $snapshot; detach`,
    );
    const [kept, dry, real] = [parts.protected, parts.dry, parts.real].map((text) => JSON.parse(text));
    expect(kept).toMatchObject({ checkpointsDeleted: 0, damaged: [] });
    expect(kept.heldByProtection).toBeGreaterThan(1_000_000);
    expect(real).toMatchObject({ freeAfter: Number(parts.free), heldByProtection: 0, damaged: [] });
    expect(real.heldBySnapshots).toBeGreaterThan(1_900_000);
    expect(real.freeAfter - real.freeBefore).toBeGreaterThan(1_000_000);
    expect(real.checkpointsDeleted).toBeGreaterThan(0);
    expect(real.discarded > 0 || /nothing was discarded/.test(real.warnings.join())).toBe(true);
    expect(Math.abs(dry.freeAfter - real.freeAfter)).toBeLessThanOrEqual(3 * 256 * 1024);
    expect(manifest('after')).toEqual(manifest('before'));
    expect(manifest('snapshot-after')).toEqual(manifest('snapshot-before'));
    await expectSound(image);
  });

  test('yields to a snapshot that is made and mounted, and to a cleaner that runs, just before it takes the lock', async () => {
    const image = await smallVolume({ from: makeTree(files(30)) });
    const { parts } = await onMounted(
      image,
      `${HELPERS}
      rewrite 0; cp -a $MNT /run/old; export old=$(newest); rewrite $(seq 0 2 29); rewrite 0 2 4 6; settle
      program <<'END'
        ${BEFORE_LOCK}
        beforeLock('chcp ss $DEV $old; mount -i -t nilfs2 -o ro,cp=$old $DEV /run/snapshot');
        console.log('--- snapshot'); console.log(JSON.stringify(await cleanMounted(MNT, { all: true, protect: 0 })));
        sh('rewrite $(seq 0 2 29); rewrite 0 2 4 6; settle');
        beforeLock('clean_everything; rewrite $(seq 0 2 29); settle');
        console.log('--- cleaner'); console.log(JSON.stringify(await cleanMounted(MNT, { all: true, protect: 0 })));
END
      cp -a $MNT /run/new; umount -i /run/snapshot; detach
      attach; diff -r /run/new $MNT; detach; attach -o ro,cp=$old; diff -r /run/old $MNT; detach`,
    );
    expect(JSON.parse(parts.snapshot)).toMatchObject({ damaged: [], warnings: [] });
    expect(JSON.parse(parts.cleaner)).toMatchObject({ damaged: [], warnings: [] });
    await expectSound(image);
  });

  test('frees a full volume after a power cut, with the pin and the scrapped segments that this has left', async () => {
    const image = await smallVolume({ from: makeTree(files(40)) });
    await onMounted(
      image,
      `rm -f /run/pipe; mkfifo /run/pipe; lfs extract -q $MNT - --tar >/run/pipe & exec 7</run/pipe; head -c 1 <&7 >/dev/null
      rm $MNT/[12]*; sync -f $MNT; dd if=/dev/urandom of=$MNT/0 bs=1M count=1 conv=notrunc,fdatasync status=none`,
    );
    const { parts } = await onMounted(
      image,
      `${HELPERS}
      while dd if=/dev/zero of=$MNT/filler bs=64k count=1 conv=fsync status=none 2>/dev/null; do :; done; settle
      echo --- full; snapshots; touch $MNT/more 2>&1 || :
      echo --- cleaned; lfs clean $MNT --protect 0 --target 6M -q; snapshots
      head -c 4M /dev/zero >$MNT/more; detach`,
      { allow: RECOVERY },
    );
    expect(parts.full).toMatch(/^snapshots: \d+\n.*No space left/);
    expect(parts.cleaned).toBe('snapshots:\n');
    await expectSound(image);
  });

  test('gets at the segments that the kernel protects, when a power cut has left the superblocks behind', async () => {
    const image = await smallVolume();
    // mkcp writes the log, and no superblock.
    await onMounted(image, `head -c 6M /dev/zero >$MNT/file; mkcp $DEV; rm $MNT/file; mkcp $DEV`);
    const { output } = await onMounted(image, `lfs clean $MNT --protect 0 --json; detach`, {
      allow: RECOVERY,
    });
    expect(JSON.parse(output).segmentsFreed).toBeGreaterThan(20);
  });

  test('does not move cold data for the room of its seals', async () => {
    const image = await smallVolume({
      from: makeTree({ cold: noise(4 << 20) }),
      seal: true,
      blocksPerSegment: 32,
    });
    // Now only the logs show that they have seals, which take far more than the 2% that --all would move them for.
    const volume = Volume.open(image, { writable: true });
    volume.tune({ seal: false });
    volume.close();
    const { output } = await onMounted(image, `lfs clean $MNT --all --json; detach`);
    expect(JSON.parse(output).blocksMoved).toBeLessThan(64);
  });

  test('warns if it gives up segments that are worth cleaning', async () => {
    const { output } = await onMounted(
      await smallVolume({ from: makeTree(files(20)) }),
      `${HELPERS}
      rewrite $(seq 0 19); settle
      program <<'END'
        ${BEFORE_LOCK}
        // It is as if each victim had changed by the time that the lock was taken.
        MountedPass.prototype.isIdle = () => false;
        console.log(JSON.stringify(await cleanMounted(MNT, { protect: 0 })));
        MountedPass.prototype.offer = () => 'stale';
        console.log(JSON.stringify(await cleanMounted(MNT, { protect: 0 })));
END
      detach`,
    );
    const givenUp = { segmentsFreed: 0, warnings: [expect.stringMatching(/worth cleaning were left/)] };
    expect(
      output
        .trim()
        .split('\n')
        .map((line) => JSON.parse(line)),
    ).toMatchObject([givenUp, givenUp]);
  });

  test('is not what df and info advise for the seals of a mounted volume', async () => {
    const { output } = await onMounted(
      await smallVolume(),
      `lfs df $MNT | grep Sealed; mount -i -o remount,ro $MNT
      for command in df info; do lfs $command $DEV 2>/dev/null | grep Sealed; done; detach`,
    );
    expect(output).toMatch(/^(Sealed.*`lfs scrub --seals DIR`.*\n){3}$/);
  });

  test('refuses what it cannot do, and says what would work', async () => {
    const { output } = await onMounted(
      await smallVolume(),
      `chmod o+r $DEV; try setpriv --reuid 1000 --regid 1000 --clear-groups bash -c 'lfs clean $MNT'
      try lfs clean $MNT --memory 64M
      mount -i -o remount,ro $MNT; try lfs clean $MNT; detach; try lfs clean $DEV --watch`,
    );
    expect(output).toMatch(
      /cleaning \S+ needs root[^]*status 1\n.*needs .* of memory[^]*status 1\n.*read-only[^]*remount,rw[^]*status 1\n.*is not mounted[^]*status 2\n$/,
    );
  });
});

describe.skipIf(!has.kernel)('a watch', () => {
  const START = `${HELPERS}
    watch() { ${process.execPath} ${LFS} clean $MNT --watch --protect 0 "$@" >/run/rounds 2>/run/warnings & watcher=$!; }
    has_free() { [ $(($(stat -fc '%a * %S' $MNT))) -ge $1 ]; }
    disk() { awk '{print $1, $5}' /sys/class/block/\${DEV##*/}/stat; }`;

  test('keeps its target free through a freeze, a remount and a resize, and ends with the mount', async () => {
    const image = await smallVolume({ from: makeTree(files(40)), size: 20 << 20 });
    const { parts } = await onMounted(
      image,
      `${START}
      churn() { for round in $(seq $1); do await 'has_free 3145728'; rewrite $(shuf -i 0-39 -n 8); done; }
      watch --target 3M; churn 16
      await 'has_free 3145728'; sleep 1; idle=$(disk); sleep 1.5; [ "$idle" = "$(disk)" ]
      kill -STOP $watcher; while has_free 3145728; do rewrite 1 2 3; done; fsfreeze -f $MNT; kill -CONT $watcher
      sleep 1; lock >/run/lock; fsfreeze -u $MNT; await 'mount -i -o remount,ro $MNT 2>/dev/null'; sleep 1
      mount -i -o remount,rw $MNT; churn 3
      settle; nilfs-resize -y $DEV 18M >/dev/null 2>&1; churn 5
      cp -a $MNT /run/files; await 'has_free 3145728'; sleep 1; detach
      echo --- end; try wait $watcher; cat /run/lock
      echo --- warnings; cat /run/warnings; echo --- rounds; cat /run/rounds
      attach; diff -r /run/files $MNT; detach`,
      // The device has not shrunk with the volume, so the last mount may miss the superblock that was marked clean.
      { allow: RECOVERY },
    );
    expect([parts.end, parts.warnings]).toEqual(['status 0\nlock: 1\n', '']);
    expect(parts.rounds).toMatch(/^(Cleaned \d+ segments?, moving .* Free: .*\n){5,}$/);
    await expectSound(image);
  });

  test('warns of missing seals at once, and does not go on to the next mount of its device', async () => {
    const { output } = await onMounted(
      await smallVolume(),
      `${START}
      watch --seals /run/typo; await '[ -s /run/warnings ]'; sleep 0.5
      kill -STOP $watcher; detach; mkfs.nilfs2 -qf -B 64 $DEV; attach; kill -CONT $watcher
      await '! kill -0 $watcher 2>/dev/null'; try wait $watcher; cat /run/warnings; detach`,
    );
    expect(output).toMatch(/^status 0\nwarning: \/run\/typo has no seals.*\n$/);
  });

  test('says so while something is mounted over its volume, and goes on afterwards', async () => {
    const { parts } = await onMounted(
      await smallVolume({ from: makeTree(files(20)) }),
      `${START}
      watch --seals /run/none --target 8M; await '[ -s /run/warnings ]'; exec 7<$MNT
      mount -t tmpfs none $MNT; for _ in 1 2 3; do MNT=/proc/self/fd/7 rewrite $(seq 0 19); done; exec 7<&-
      await 'grep -q "mounted over" /run/warnings || ! kill -0 $watcher'; umount $MNT; kill -0 $watcher
      settle; await 'has_free 8388608'; kill $watcher
      echo --- end; try wait $watcher; sed 1d /run/warnings; detach`,
    );
    expect(parts.end).toMatch(/^status 0\nwarning: \S+ cannot be reached.*mounted over it.*\n$/);
  });

  test('waits in silence while snapshots hold the space, notices their release, and ends on SIGTERM', async () => {
    const image = await smallVolume({ from: makeTree(files(50)) });
    const { parts } = await onMounted(
      image,
      `${START}
      snapshot=$(mkcp -sp $DEV); rewrite $(seq 0 49); settle
      watch --target 6M --json; await '[ -s /run/warnings ]'
      sleep 1; idle=$(disk); sleep 3; [ "$idle" = "$(disk)" ]
      chcp cp $DEV $snapshot; await 'has_free 6291456'
      kill $watcher; echo --- end; try wait $watcher; lock
      echo --- warnings; cat /run/warnings; echo --- report; cat /run/rounds; detach`,
    );
    expect(parts.end).toBe('status 0\nlock: 1\n');
    expect(parts.warnings).toMatch(
      /^warning: only .* of the 6 MiB asked for is free.*snapshots hold [45]\.\d MiB.*\n$/,
    );
    expect(JSON.parse(parts.report).segmentsFreed).toBeGreaterThan(8);
    await expectSound(image);
  });
});
