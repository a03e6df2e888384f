// Snapshots of a mounted volume, which are changed through the kernel.
import { describe, expect, test } from 'vitest';
import { fsck, readFile } from '../../lib';
import { json, succeeds } from '../support/cli';
import { stateOf } from '../support/crash';
import { expectKernelAccepts } from '../support/kernel';
import { withVolume } from '../support/manifest';
import { has } from '../support/needs';
import { makeTree } from '../support/volumes/sample-tree';
import { onMounted, smallVolume } from './guest';

const namesIn = (image) => json('snapshot', 'list', image).map(({ name }) => name);

describe.skipIf(!has.kernel)('on a mounted volume', () => {
  test('snapshots are made, named and released beside mkcp, and outlast a power cut', async () => {
    const image = await smallVolume({ from: makeTree({ file: 'old' }) });
    for (const name of ['stored', 'newest']) succeeds('snapshot', 'create', image, name);
    const { parts } = await onMounted(
      image,
      `echo --- newest; lfs snapshot delete $MNT newest; snapshots
      echo --- idle; sleep 2; date +%s; lfs snapshot create $MNT idle --json
      echo unsynced >$MNT/file; lfs snapshot create -q $DEV "with a space"
      echo --- taken; try lfs snapshot create $MNT stored
      echo by mkcp >$MNT/file; cno=$(mkcp -sp $DEV); lfs snapshot rename -q $MNT $cno mkcp
      lfs snapshot rename -q $MNT stored renamed
      echo plain >$MNT/file; plain=$(mkcp -p $DEV); echo later >$MNT/file; lfs snapshot create -q $MNT stored --at $plain
      mount -i -t nilfs2 -o ro,cp=$cno $DEV /run/snapshot
      echo --- delete; try lfs snapshot delete $MNT idle mkcp
      echo --- snapshot; try lfs ls /run/snapshot
      echo --- prune; try lfs snapshot prune $MNT --prefix "" --keep-last 1 --dry-run
      umount -i /run/snapshot
      lfs snapshot delete -q $MNT idle
      echo --- checkpoints; lfs checkpoint delete -q $MNT 1..; lscp -a $DEV | grep -c ' cp '`,
    );
    expect(parts.newest).toMatch(/^Released newest .*\nsnapshots: 2\n$/);
    const [before, ...document] = parts.idle.split('\n');
    expect(Date.parse(JSON.parse(document.join('')).created) / 1000).toBeGreaterThanOrEqual(Number(before));
    expect(parts.taken).toMatch(/already exists \(checkpoint 2\)[^]*status 1/);
    expect(parts.delete).toMatch(/is mounted at \/run\/snapshot\nNothing was changed[^]*status 1/);
    expect(parts.snapshot).toMatch(/is a mounted snapshot of[^]*--at \d+[^]*status 1/);
    expect(parts.prune).toMatch(/mkcp .*is mounted at \/run\/snapshot, so it stays/);
    expect(parts.prune).toMatch(/Would release 3 snapshots, keeping 2.\nstatus 0/);
    expect(Number(parts.checkpoints)).toBeLessThanOrEqual(2);

    const expected = { renamed: 'old', 'with a space': 'unsynced\n', mkcp: 'by mkcp\n', stored: 'plain\n' };
    const expectNames = () => {
      expect(namesIn(image)).toEqual(Object.keys(expected));
      for (const [name, text] of Object.entries(expected))
        expect(withVolume(image, (volume) => String(readFile(volume.root(name), '/file')))).toBe(text);
    };
    expect(json('info', image).clean).toBe(false);
    expectNames();
    succeeds('apply', image, '-', { input: 'mkdir /unmounted' });
    expectNames();
    await expectKernelAccepts(image, stateOf(image).latest);
    expectNames();
  });

  test('names outlast an rsync that deletes the journal, or brings back an older one', async () => {
    const image = await smallVolume();
    const { parts } = await onMounted(
      image,
      `names() { lfs snapshot list $MNT --json | grep -o '"name": .*' | tr -d '",' | cut -d' ' -f2 | xargs; }
      for name in one two; do lfs snapshot create -q $MNT $name; rm $MNT/.lfs-snapshots; done
      mkcp -s $DEV; for name in three four; do lfs snapshot create -q $MNT $name; done
      mount -i -t nilfs2 -o ro,cp=$(snapshots | cut -d' ' -f2) $DEV /run/snapshot
      cp /run/snapshot/.lfs-snapshots /run/old; cp /run/old $MNT/.lfs-snapshots; umount -i /run/snapshot
      echo --- older; names; try lfs snapshot create $MNT four
      rm $MNT/.lfs-snapshots; detach`,
    );
    expect(parts.older).toMatch(/^one two null three four\n.*already exists[^]*status 1/);
    succeeds('snapshot', 'delete', image, 'four');
    succeeds('snapshot', 'delete', image, 'three', 'two');
    expect(namesIn(image)).toEqual(['one', null]);
  });

  test('a volume that is full still gets a snapshot with no name, and is read and pruned', async () => {
    const { parts } = await onMounted(
      await smallVolume(),
      `echo text >$MNT/file; mkcp -s $DEV
      while dd if=/dev/urandom of=$MNT/$RANDOM bs=64k count=4 conv=fsync 2>/dev/null; do :; done
      echo --- named; try lfs snapshot create $MNT name
      echo --- rest; lfs snapshot create -q $MNT; lfs cat $MNT /file; lfs snapshot prune -q $MNT --keep-last 1
      lscp -s $DEV | wc -l; detach`,
    );
    expect(parts.named).toMatch(/too full[^]*lfs snapshot prune[^]*status 1/);
    expect(parts.rest).toMatch(/^text\nwarning: .* cannot be kept from the cleaner.*\n2\n$/);
  });

  test('prune leaves a snapshot that is mounted, even where it cannot see that', async () => {
    const { parts } = await onMounted(
      await smallVolume(),
      `for name in a b c; do lfs snapshot create -q $MNT $name; done
      cno=$(lscp -s $DEV | awk 'NR == 2 {print $1}')
      unshare -m bash -c "mount -i -t nilfs2 -o ro,cp=$cno $DEV /run/snapshot; : >/run/up; exec sleep 100" &
      await '[ -e /run/up ]'
      echo --- prune; program <<'END'
        const volume = lib.Volume.open(MNT);
        volume.root('a');
        sh('lfs snapshot prune -q $MNT --keep-last 1; echo status $?');
        volume.close();
END
      lfs snapshot list $MNT
      kill $!; wait; detach`,
    );
    expect(parts.prune).toMatch(/^warning: a .* is mounted, so it stays.*\nstatus 0\n.*\n.* a\n.* c\n$/);
  });

  test('what cannot be done is refused, with the way to do it', async () => {
    const image = await smallVolume();
    const { parts } = await onMounted(
      image,
      `lfs snapshot create -q $MNT first; mkdir $MNT/inner
      as_user() { setpriv --reuid 1000 --regid 1000 --clear-groups bash -c 'lfs "$@"' lfs "$@"; }
      echo --- resize; try lfs resize $MNT 32M
      echo --- clean; try lfs clean $DEV --seal
      echo --- repair; try lfs fsck -y $MNT
      echo --- mkfs; try lfs mkfs -f $MNT
      echo --- inner; try lfs ls $MNT/inner
      echo --- device; try as_user snapshot list $MNT
      chmod o+r $DEV
      echo --- user; as_user snapshot list $MNT; try as_user snapshot create $MNT
      echo --- capability; try setpriv --bounding-set -sys_admin bash -c 'lfs snapshot create $MNT'
      echo --- koffi; LFS_NO_NATIVE=1 try lfs snapshot create $MNT; LFS_NO_NATIVE=1 try lfs ls $MNT
      echo --- frozen; fsfreeze -f $MNT; try lfs snapshot create $MNT; try lfs fsck -n $MNT; fsfreeze -u $MNT
      chown 1000 $MNT/.lfs-snapshots
      echo --- untrusted; try lfs snapshot create $MNT second
      chown 0 $MNT/.lfs-snapshots; mount -i -o remount,ro $MNT
      echo --- read-only; try lfs snapshot create $MNT; lfs snapshot list $MNT; try lfs fsck -n $MNT
      detach`,
    );
    expect(parts.resize).toMatch(/Nothing was changed. `nilfs-resize \/dev\/\w+ SIZE`[^]*status 1/);
    expect(parts.clean).toMatch(/is mounted, and Linux writes no seals[^]*`lfs scrub [^]*status 1/);
    expect(parts.repair).toMatch(/`lfs fsck -n` checks it[^]*status 8/);
    expect(parts.mkfs).toMatch(/status 1/);
    expect(parts.inner).toMatch(/give \/run\/volume\.[^]*status 1/);
    expect(parts.device).toMatch(
      /cannot open \/dev\/\w+, the device that is mounted at \/run\/volume[^]*sudo/,
    );
    expect(parts.user).toMatch(/first\nerror: .*needs root[^]*status 1/);
    expect(parts.capability).toMatch(/CAP_SYS_ADMIN[^]*status 1/);
    expect(parts.koffi).toMatch(/^error: .*koffi.*\n.*\nstatus 1\n[^]*warning: .*koffi.*\ninner\nstatus 0/);
    expect(parts.frozen).toMatch(/is frozen[^]*status 1[^]*clean[^]*status 0/);
    expect(parts.untrusted).toMatch(/only root can write[^]*chown root[^]*status 1/);
    expect(parts['read-only']).toMatch(/remount,rw[^]*status 1[^]*first[^]*clean[^]*status 0/);
    expect(namesIn(image)).toEqual(['first']);
    expect((await fsck(image)).problems).toEqual([]);
  });

  test('the journal stays small, however often snapshots are renamed', async () => {
    const image = await smallVolume({ size: 32 << 20 });
    const { output } = await onMounted(
      image,
      `for name in kept changing; do lfs snapshot create -q $MNT $name; done
      program <<'END'
        const volume = lib.Volume.open(MNT, { readsFiles: false });
        const { cno, created } = volume.snapshots()[1];
        const { lock, journal } = volume.mounted;
        for (let count = 1; count <= 600; count++)
          lock.holding(() => journal.append([{ kind: 'name', cno, created: created / 1000, name: 'x'.repeat(200) + count }]));
        volume.close();
END
      stat -c %s $MNT/.lfs-snapshots; detach`,
    );
    expect(Number(output)).toBeLessThan(20_000);
    expect(namesIn(image)).toEqual(['kept', `${'x'.repeat(200)}600`]);
  });
});
