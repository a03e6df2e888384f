// States that Linux itself leaves behind, and that look like damage or hide it.
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { fsck, mkfs, readFile, Volume } from '../../lib';
import { hashFile, lfs, shell } from '../support/cli';
import { stateOf } from '../support/crash';
import { expectKernelAccepts, inKernel, RECOVERY } from '../support/kernel';
import { withVolume } from '../support/manifest';
import { has } from '../support/needs';
import { writeAt } from '../support/volumes/sample-tree';
import { scratchFile, scratchPath } from '../support/scratch';

async function emptyVolume(blockSize = 4096) {
  const image = scratchPath();
  await mkfs(image, { size: 16 << 20, blockSize, blocksPerSegment: 64, seal: false });
  return image;
}

const python = (code) =>
  `python3 -IS - <<'END'\nimport ctypes, mmap, os\nos.chdir('/run/volume')\n${code}\nEND`;
const codes = ({ problems }) => [...new Set(problems.map(({ code }) => code))];

describe.skipIf(!has.kernel)('a volume that Linux left', () => {
  test('with a half-failed write, a removed directory in a snapshot and bytes past the end of a file', async () => {
    const image = await emptyVolume(1024);
    await inKernel(
      image,
      `attach
${python(`libc = ctypes.CDLL(None)
address = lambda mapping: ctypes.addressof(ctypes.c_char.from_buffer(mapping))
memory = mmap.mmap(-1, 8192)
memory[:4096] = b'x' * 4096
libc.mprotect(ctypes.c_void_p(address(memory) + 4096), 4096, 0)
short = os.open('short', os.O_CREAT | os.O_RDWR)
os.write(short, b'0123456789')
libc.write(short, ctypes.c_void_p(address(memory) + 3996), 4000)
mapped = os.open('mapped', os.O_CREAT | os.O_RDWR)
os.write(mapped, b'abc')
view = mmap.mmap(mapped, 3)
ctypes.memmove(address(view) + 10, b'TAIL', 4)
os.fsync(mapped)`)}
      mkdir $MNT/gone; echo x >$MNT/gone/file; sync -f $MNT
      rm -r $MNT/gone; mkcp -s $DEV
      truncate -s 9000 $MNT/mapped; sync -f $MNT; mkcp -s $DEV
      nilfs-resize -y $DEV 8M
      detach`,
    );
    const before = hashFile(image);
    expect(await fsck(image, { repair: 'safe' })).toMatchObject({ problems: [], unfinishedDeletes: 0 });
    expect(hashFile(image)).toBe(before);

    const [first, second] = Object.keys(stateOf(image).snapshots);
    const replica = await emptyVolume();
    const sending = 'lfs send $1 $3 | lfs receive $2 && lfs send $1 $4 --parent $3 | lfs receive $2';
    expect(shell(sending, image, replica, first, second).status).toBe(0);
    expect(withVolume(image, (volume) => readFile(volume.root(), '/mapped')).includes('TAIL')).toBe(true);
    expect(stateOf(replica).latest).toEqual(stateOf(image).latest);
  });

  test('after an fdatasync of a deleted file, which it cannot recover, is reported and cured', async () => {
    const [image, crashed] = [await emptyVolume(), await emptyVolume()];
    await inKernel(
      [image, crashed],
      `attach; echo kept >$MNT/kept
${python(`file = os.open('gone', os.O_CREAT | os.O_RDWR)
os.write(file, b'a' * 8192)
os.fsync(file)
for round in range(7):
    if round == 3: os.unlink('gone')
    os.pwrite(file, b'b' * 4096, 0)
    os.fdatasync(file)
os.system('set -- $DEVICES; dd if=$1 of=$2 bs=1M iflag=direct conv=fsync')`)}
      detach; DEV=\${DEVICES##* }; if attach -o ro; then exit 1; fi`,
      { allow: new RegExp(`${RECOVERY.source}|error -116`) },
    );
    expect(codes(await fsck(crashed))).toEqual(['recovery-blocked']);
    expect(lfs('fsck', '-p', crashed).status).toBe(1);
    await expectKernelAccepts(crashed, stateOf(image).latest);
  });

  test('with a file of more than 8 PiB is not cut short unattended', async () => {
    const image = await emptyVolume();
    await inKernel(
      image,
      `attach\n${python("os.pwrite(os.open('far', os.O_CREAT | os.O_RDWR), b'precious', 1 << 60)")}\ndetach`,
    );
    const before = hashFile(image);
    expect(codes(await fsck(image, { repair: 'safe' }))).toContain('file-too-large');
    expect(hashFile(image)).toBe(before);
  });

  test('with a checkpoint that a crash abandoned further on stays at the one written in its place', async () => {
    const image = await emptyVolume();
    await inKernel(
      image,
      `attach; echo old >$MNT/old; sync -f $MNT
      dd if=/dev/urandom of=$MNT/unfinished bs=4k count=130 conv=fsync`,
    );
    // One write that never left the drive's cache.
    writeAt(image, 70 * 4096, Buffer.alloc(4096));
    const { manifest } = await inKernel(
      image,
      `attach; dd if=/dev/urandom of=$MNT/thesis bs=4k count=40 conv=fsync
      echo note >$MNT/note; mkcp -s $DEV; record latest; detach`,
      { allow: RECOVERY },
    );
    const { head } = withVolume(image, (volume) => volume.onDisk);
    const stale = withVolume(image, ({ onDisk }) => onDisk.reader.logAt(head.log.header.next));
    expect(stale.header.sequence).toBe(head.log.header.sequence + 1);
    expect((await fsck(image, { repair: 'all' })).problems).toEqual([]);

    const bare = scratchFile(fs.readFileSync(image));
    for (const offset of [1024, (16 << 20) - 4096]) writeAt(bare, offset, Buffer.alloc(1024));
    await fsck(bare, { repair: 'all' });
    for (const each of [image, bare]) expect(stateOf(each).latest).toEqual(manifest('latest'));
  });

  test('unclean, with damage to the log that a superblock names, keeps the checkpoints after that', async () => {
    const image = await emptyVolume();
    const { manifest } = await inKernel(
      image,
      `attach; echo old >$MNT/old; sync -f $MNT
      dd if=/dev/urandom of=$MNT/large bs=4k count=60; sync -f $MNT
      for name in 1 2 3; do echo $name >$MNT/$name; sync -f $MNT; done; mkcp -s $DEV; record latest`,
    );
    const volume = Volume.open(image);
    const { superblock, reader } = volume.onDisk;
    const { start, header } = reader.logAt(superblock.lastLog);
    volume.close();
    writeAt(image, (start + header.blocks - 1) * 4096, Buffer.alloc(4096));
    expect(lfs('fsck', '-n', image).status).toBe(4);
    expect(lfs('rollforward', image).status).toBe(1);
    await fsck(image, { repair: 'all' });
    expect(stateOf(image).latest).toEqual(manifest('latest'));
  });
});
