// The other side of bench/wrecks.js: an aged volume's newest tree on ext4, and what e2fsck makes of its wrecks.
import fs from 'node:fs';
import { join } from 'node:path';
import { isDeepStrictEqual } from 'node:util';
import { inflict } from '../test/wrecks/damage.js';
import { consumeDirectory, DIRECTORY } from '../test/wrecks/digest.js';
import { judgeTree } from '../test/wrecks/trials/judge.js';
import { planLife } from '../test/wrecks/volumes/workload.js';
import { sh } from './measure.js';

/** A volume this small would have one group and no spare superblock, which no real one lacks. */
const GROUP_BYTES = 8 << 20;
const CANNOT_RUN = 8;

function writeTree(nodes, top) {
  const firstNames = new Map();
  fs.mkdirSync(top);
  for (const path of [...nodes.keys()].sort()) {
    const node = nodes.get(path);
    if (firstNames.has(node)) fs.linkSync(firstNames.get(node), top + path);
    else if (node.data) fs.writeFileSync(top + path, node.data);
    else if (node.target) fs.symlinkSync(node.target, top + path);
    else fs.mkdirSync(top + path);
    firstNames.set(node, top + path);
  }
}

function dump(image, scratch) {
  const top = join(scratch, 'dumped');
  // Damage can make a file of terabytes, which rdump would write out in full.
  sh(
    `mkdir '${top}'; trap '' XFSZ; ulimit -f 16384; timeout 60 debugfs -R 'rdump / "${top}"' '${image}' &>/dev/null || :`,
  );
  const tree = consumeDirectory(top);
  tree.delete('/lost+found');
  return tree;
}

/** Each path's inode and data blocks. */
function locate(image, paths, scratch) {
  const requests = join(scratch, 'requests');
  fs.writeFileSync(requests, paths.map((path) => `stat ${path}\n`).join(''));
  const answers = sh(`debugfs -f '${requests}' '${image}'`)
    .split(/^debugfs: /m)
    .slice(1);
  const fileOf = (answer) => {
    const data = [...answer.matchAll(/\(\d+(?:-\d+)?\):(\d+)(?:-(\d+))?/g)].flatMap(
      ([, first, last = first]) => Array.from({ length: last - first + 1 }, (_, at) => Number(first) + at),
    );
    return { ino: /Inode: (\d+)/.exec(answer)[1], data, blocks: data };
  };
  return new Map(paths.map((path, at) => [path, fileOf(answers[at])]));
}

export function ext4Twin({ lifeSeed, size, blockSize, newest }, scratch) {
  const [top, file] = ['tree', 'ext4.img'].map((name) => join(scratch, name));
  writeTree(planLife(lifeSeed, size).nodes, top);
  sh(
    `mke2fs -qF -t ext4 -b ${blockSize} -g ${GROUP_BYTES / blockSize} -d '${top}' '${file}' ${size / 1024}k; rm -r '${top}'`,
  );
  if (!isDeepStrictEqual(dump(file, scratch), newest.tree))
    throw new Error('The undamaged ext4 differs from the model.');
  const files = locate(file, ['/', ...newest.tree.keys()], scratch);
  const image = fs.readFileSync(file);
  fs.rmSync(file);
  // Each block was written once, so a write that goes astray leaves zeros.
  return { image, earlier: Buffer.alloc(size), blockSize, newest: { tree: newest.tree, files } };
}

/** Generous to e2fsck: any mention of a path or of its inode's number names it. */
function namedIn(report, { tree, files }) {
  const words = new Set(report.split(/[\s,']+/));
  const inodes = new Set([...report.matchAll(/(?:inode[ #=]+|\()(\d+)/gi)].map(([, ino]) => ino));
  const isNamed = (path) =>
    inodes.has(files.get(path).ino) || (tree.get(path) !== DIRECTORY && words.has(path));
  return new Set([...files.keys()].filter(isNamed));
}

/** The counts of `judgeTree` after `e2fsck -fy`, with the help that its user would give it. */
export function tryE2fsck(twin, plan, scratch) {
  const { blockSize } = twin;
  const { image, hit } = inflict(twin, plan);
  const file = join(scratch, 'ext4.img');
  fs.writeFileSync(file, image);
  fs.truncateSync(file, twin.image.length);
  const spares = [1, 3].map(
    (group) => `-B ${blockSize} -b ${(group * GROUP_BYTES) / blockSize + Number(blockSize === 1024)}`,
  );
  let report = '';
  for (const options of ['', ...spares]) {
    const [, said, status] = /^(.*)\n(\d+)\n$/s.exec(
      sh(`set +e; timeout 60 e2fsck -fy ${options} '${file}' 2>&1; printf '\\n%d\\n' $?`),
    );
    report += said;
    if (status < CANNOT_RUN) break;
  }
  const found = dump(file, scratch);
  fs.rmSync(file);
  return judgeTree(twin.newest, found, hit, { named: namedIn(report, twin.newest) }).counts;
}
