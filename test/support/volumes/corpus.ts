import { execFileSync } from 'node:child_process';
import fs from 'node:fs';
import { join } from 'node:path';
import { readManifest } from '../manifest';
import { corpusRoot, has } from '../needs';
import { scratchPath } from '../scratch';

export const casesOf = (set) => (has.corpus ? fs.readdirSync(join(corpusRoot, set)) : ['(no corpus)']);

export const caseFile = (name, file, set = 'corpus') => join(corpusRoot, set, name, file);

/** A fresh copy of a case's volume. */
export function unpack(name, set = 'corpus') {
  const image = scratchPath(`${name}.img`);
  execFileSync('sh', [
    '-c',
    'xz -dc "$0" | dd of="$1" conv=sparse bs=64k iflag=fullblock status=none',
    caseFile(name, 'image.xz', set),
    image,
  ]);
  return image;
}

/** What the kernel read back: the newest state, and each snapshot by checkpoint. */
export function expectedStates(name) {
  const numbers = fs
    .readdirSync(caseFile(name, ''))
    .flatMap((file) => /^cp(\d+)\.jsonl$/.exec(file)?.[1] ?? []);
  return {
    latest: readManifest(caseFile(name, 'latest.jsonl')),
    snapshots: Object.fromEntries(
      numbers.map((cno) => [cno, readManifest(caseFile(name, `cp${cno}.jsonl`))]),
    ),
  };
}
