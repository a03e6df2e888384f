// Every command of these guides needs a mounted volume, so one guest follows all of each.
import fs from 'node:fs';
import { test } from 'vitest';
import { LFS } from '../support/cli';
import { inKernel } from '../support/kernel';
import { hasUml, SFTP_SERVER } from '../support/needs';
import { noise } from '../support/random';
import { examples, Page, scriptOf, SEPARATOR } from './page';
import { makeWork, RUNNING_SYSTEM, SELF_HEALING } from './situations';

/** Linux dates the checkpoints, so it is the guest's clock that has to stand still, at the time in /run/now. */
const HOLD_CLOCK = `
import os, time
os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
while True:
    time.clock_settime(time.CLOCK_REALTIME, int(os.readlink("/run/now")))
    time.sleep(0.1)`;

/** The guide's mounts may hide the clone or Node, which are then reached through /run/host. */
const unhidden = (path) => (/^\/(home|root|mnt)\//.test(path) ? `/run/host${path}` : path);

const SETUP = `
mkdir -p /run/host /run/bin /run/offsite; mount --bind / /run/host
ln -s ${unhidden(LFS)} /run/bin/lfs; ln -s ${unhidden(process.execPath)} /run/bin/node
printf '#!/bin/sh\\ncd /run/offsite; exec ${SFTP_SERVER}\\n' >/run/bin/ssh; chmod +x /run/bin/ssh
mount -t tmpfs none /root
export PATH=/run/bin:$PATH LFS_SSH=/run/bin/ssh HOME=/root TMPDIR=/run TZ=UTC LC_ALL=C
at() { ln -sfn $(date -d "$1" +%s) /run/now; date -s "$1" >/dev/null; }
at '2026-03-02 09:00'
python3 -IS -c '${HOLD_CLOCK}' &
# With a day between commits, Linux makes no checkpoint of its own accord, and the numbers are the same in each run.
nilfs-tune -i 86400 $DEV >/dev/null
cp -a $DEV /dev/sdb1; DEV=/dev/sdb1 MNT=/home; attach
cd /root`;

/** `scriptWith` is given `follow`, which makes the script of the page's next transcripts. */
async function followInGuest(page, scriptWith) {
  const follow = (count = 1) => `set +e\n${scriptOf(page.take(count).flat())}set -e`;
  const { output } = await inKernel(page.path('disk.img'), `${SETUP}\n${scriptWith(follow)}\ndetach`);
  const outputs = output.split(SEPARATOR);
  for (const step of page.transcripts.flat()) step.printed = outputs.shift();
  await page.expectTruthful();
}

test.skipIf(!hasUml || !fs.existsSync(SFTP_SERVER))('a running system', async () => {
  const page = new Page(RUNNING_SYSTEM);
  makeWork(page);
  page.run(
    'mkdir home; mv work home/ann; lfs mkfs -q disk.img --size 128M --from home --no-xattrs --no-seal',
  );
  const [hourly, nightly] = examples(RUNNING_SYSTEM, 'sh')
    .filter((script) => script.startsWith('#!'))
    .map((script) => `(\n${script})`);

  await followInGuest(
    page,
    (follow) => `${follow()}
    at '2026-03-02 10:00'; ${hourly}
    at '2026-03-02 10:30'; echo 'Final version' >/home/ann/docs/report.txt; sync
    at '2026-03-02 11:00'; ${hourly}
    at '2026-03-02 11:45'; rm /home/ann/docs/report.txt; sync
    at '2026-03-02 12:00'; ${hourly}
    at '2026-03-02 12:10'
    ${follow(4)}
    head -c 2000000 /dev/urandom >/home/ann/photos/lake.jpg
    at '2026-03-03 03:30'; ${nightly}
    at '2026-03-03 08:00'
    ${follow(3)}
`,
  );
});

test.skipIf(!hasUml)('a volume that heals itself', async () => {
  const page = new Page(SELF_HEALING);
  makeWork(page);
  page.run('mkdir home; mv work home/ann; head -c 40000000 /dev/zero | tr "\\0" v >home/ann/video.mp4');
  page.run('lfs mkfs -q disk.img --size 1G --from home --no-xattrs --no-seal');
  const address = fs.readFileSync(page.path('disk.img')).indexOf(noise(4096, 'harbour')) / 4096 + 10;
  const rot = (count) =>
    `dd if=/dev/zero of=$DEV bs=4096 seek=${address} count=${count} oflag=direct status=none`;

  await followInGuest(
    page,
    (follow) => `mount -t tmpfs none /var/lib; mount -t tmpfs none /srv
    cp /home/ann/photos/harbour.jpg /root
    ${follow()}
    lfs backup create -q /home /srv/set 2>/dev/null
    ${rot(16)}
    ${follow()}
    ${rot(40)}
    ${follow()}`,
  );
});
