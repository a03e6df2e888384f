// No copy of a volume can be read by someone who cannot read its image.
import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { describe, expect, test } from 'vitest';
import { shell, succeeds } from '../support/cli';
import { has, isRoot } from '../support/needs';
import { makeTree } from '../support/volumes/sample-tree';
import { scratchDirectory } from '../support/scratch';

const COPY_EVERY_WAY = `
  lfs backup create -q $IMAGE out/set
  lfs backup restore -q out/restored.img out/set
  lfs backup create -q out/set out/set-of-set
  lfs backup repair -q out/set out/added
  lfs send $IMAGE latest >out/stream
  lfs send out/set latest >out/stream-of-set
  lfs extract -q $IMAGE out/named.tar --tar
  lfs extract $IMAGE - --tar >out/redirected.tar
  touch out/old.tar; lfs extract -q $IMAGE out/old.tar --tar --overwrite
  touch out/linked.tar; ln out/linked.tar out/link; lfs extract -q $IMAGE out/linked.tar --tar --overwrite
  touch out/old.img; lfs backup restore -q out/old.img out/set
  lfs mkfs -q out/converted.img --from $IMAGE
  lfs df $IMAGE --html out/page.html`;

function run(home, script) {
  const result = shell(`set -e; umask 022; cd "$1"; IMAGE=in/disk.img; ${script}`, home);
  expect(result.status, result.stderr).toBe(0);
  return result.stdout;
}

function homeWithImage() {
  const home = makeTree({ 'in/': '', 'out/': '' });
  succeeds('mkfs', `${home}/in/disk.img`, '--from', makeTree({ secret: 'secret' }));
  return home;
}

const modesUnder = (home) =>
  run(home, `find out -mindepth 1 -printf '%y %m\\n' | sort -u`).trim().split('\n');
const PRIVATE = ['d 700', 'f 600'];

test.each([
  ['chmod 600 $IMAGE', PRIVATE],
  ['chmod 644 $IMAGE; chmod 700 in', PRIVATE],
  ['chmod 644 $IMAGE; chmod 700 .', ['d 755', 'f 644']],
  ['chmod 644 $IMAGE', ['d 755', 'f 644']],
  ['chmod 640 $IMAGE', ['d 750', 'f 640']],
  ...(isRoot ? [['chmod 640 $IMAGE; chgrp 1234 $IMAGE', PRIVATE]] : []),
  ...(has.tools ? [['setfacl --set u::rw,u:1234:r,g::-,o::- $IMAGE', PRIVATE]] : []),
])('after %s, copies have %j', (setup, modes) => {
  const home = homeWithImage();
  run(home, `${setup}; ${COPY_EVERY_WAY}`);
  expect(modesUnder(home)).toEqual(modes);
});

test('a set that was open to all is closed by the next backup', () => {
  const home = homeWithImage();
  run(home, 'chmod 644 $IMAGE; lfs backup create $IMAGE out; chmod 600 $IMAGE; lfs backup create $IMAGE out');
  expect(modesUnder(home)).toEqual(PRIVATE);
});

test('an undo file is private', () => {
  const home = homeWithImage();
  run(
    home,
    'printf junk | dd of=$IMAGE bs=1 seek=1100 conv=notrunc; lfs fsck -y $IMAGE --undo-file out/undo || [ $? = 1 ]',
  );
  expect(modesUnder(home)).toEqual(['f 600']);
});

describe.skipIf(!has.tools)('ACLs', () => {
  test("of the destination do not let their users in through the group's bits", () => {
    const home = homeWithImage();
    run(
      home,
      'chmod 640 $IMAGE; setfacl -dm u:1234:rx out; lfs backup create $IMAGE out/set; lfs send $IMAGE 1 >out/s',
    );
    expect(modesUnder(home)).toEqual(PRIVATE);
  });

  test('of an archive that is replaced do not leave their mask to its group', () => {
    const [home, archive] = [homeWithImage(), `${scratchDirectory()}/old.tar`];
    fs.writeFileSync(archive, '');
    execFileSync('setfacl', ['--set', 'u::rw,u:1234:rw,g::-,o::-', archive]);
    run(home, `chmod 644 $IMAGE; lfs extract $IMAGE ${archive} --tar --overwrite`);
    expect(fs.statSync(archive).mode & 0o777).toBe(0o600);
  });
});
