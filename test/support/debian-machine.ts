// A Debian machine whose root is NILFS2, and someone at its serial console.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import fs from 'node:fs';
import { join } from 'node:path';
import { debianMachine } from './needs';
import { scratchDirectory } from './scratch';
import { run } from './xattrs';

/** Runs once the machine is up. It compares every file, writes, and turns the machine off. */
const REPORT = `#!/bin/sh
exec >/dev/ttyS0 2>&1
cd /
md5sum --quiet -c /sums && echo "the files are right"
echo once >>/boots && sync && echo "boot number $(wc -l </boots)"
for checkpoint in 1 2; do echo $checkpoint >/last && sync; done
pidof nilfs_cleanerd >/dev/null && echo "the cleaner runs"
dmesg | grep NILFS | sed 's/^/kernel: /'
systemctl --no-block poweroff
`;
const UNIT = '[Service]\nType=oneshot\nExecStart=/report\n[Unit]\nAfter=local-fs.target\n';

/** The root, unpacked. No device of the host is in it, and nothing is mounted there. */
export function unpackMachine(rootType = 'nilfs2') {
  const root = scratchDirectory();
  run('tar -C "$1" --numeric-owner -xpf "$2"', root, debianMachine);
  fs.writeFileSync(join(root, 'etc/fstab'), `/dev/vda / ${rootType} defaults 0 1\n`);
  fs.writeFileSync(join(root, 'report'), REPORT, { mode: 0o755 });
  fs.writeFileSync(join(root, 'etc/systemd/system/report.service'), UNIT);
  fs.appendFileSync(join(root, 'etc/initramfs-tools/initramfs.conf'), 'COMPRESSLEVEL=1\n');
  return root;
}

export const inChroot = (root, script) =>
  run('env -i PATH=/usr/sbin:/usr/bin chroot "$1" bash -eo pipefail -c "$2"', root, script).stdout;

/** `dialogue` is pairs of what to wait for and what to type then. Returns what the console showed. */
export async function bootMachine(root, image, parameters, dialogue = []) {
  const inBoot = (kind) =>
    join(
      root,
      'boot',
      fs.readdirSync(join(root, 'boot')).find((name) => name.startsWith(kind)),
    );
  const child = spawn('qemu-system-x86_64', [
    ...['-accel', 'tcg', '-m', '1024', '-nic', 'none', '-no-reboot'],
    ...['-display', 'none', '-monitor', 'none', '-serial', 'stdio'],
    ...['-kernel', inBoot('vmlinuz'), '-initrd', inBoot('initrd')],
    ...['-append', `ro quiet console=ttyS0 systemd.unit=report.service ${parameters}`],
    ...[
      '-drive',
      `if=none,id=root,format=raw,file=${image}`,
      '-device',
      'virtio-blk-pci,drive=root,serial=root',
    ],
  ]);
  let [shown, heard] = ['', 0];
  const turns = [...dialogue];
  for (const stream of [child.stdout, child.stderr])
    stream.on('data', (data) => {
      shown += data;
      if (!shown.includes(turns[0]?.[0] ?? '(initramfs) ', heard)) return;
      heard = shown.length;
      // Nobody is there for a shell that was not expected.
      if (turns.length === 0) child.kill();
      else child.stdin.write(`${turns.shift()[1]}\n`);
    });
  const timer = setTimeout(() => child.kill('SIGKILL'), 500_000);
  await once(child, 'close');
  clearTimeout(timer);
  return shown.replaceAll('\r', '');
}
