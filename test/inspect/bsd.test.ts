import { describe, expect, test } from 'vitest';
import { textOf } from '../support/volumes/bsd';
import { fails, json, succeeds } from '../support/cli';
import { casesOf, unpack } from '../support/volumes/corpus';
import { has } from '../support/needs';

/** From dumplfs's names to ours. */
const namesIn = (text) =>
  Object.fromEntries(
    text
      .trim()
      .split(/\s+/)
      .map((pair) => [pair.split('=')[0], pair.split('=').at(-1)]),
  );

const SUPERBLOCK =
  namesIn(`magic version size ssize=segmentSize dsize=dataSize bsize=blockSize fsize=fragmentSize
  frag=fragmentsPerBlock minfree=minFreePercent inopb=inodesPerBlock ifpb=mapEntriesPerBlock nindir=pointersPerBlock
  nseg=segments sepb=usagesPerBlock cleansz=cleanerBlocks segtabsz=usageBlocks bmask=blockMask bshift=blockShift
  ffmask=fragmentMask ffshift=fragmentShift fbmask=fragmentsPerBlockMask fbshift=fragmentsPerBlockShift
  sushift=usageShift fsbtodb=sectorsPerAddressShift cksum=checksum nclean=cleanSegments dmeta=metadataSize
  minfreeseg=minFreeSegments roll_id=ident interleave sumsize=summarySize seg0addr=firstSegment
  maxfilesize=maxFileSize freehd=freeHead idaddr=ifileAddress uinodes=unwrittenInodes bfree=free avail=available
  nfiles=files lastseg=lastSegment nextseg=nextSegment curseg=currentSegment offset=nextPartial serial`);
const CLEANER = namesIn('clean dirty bfree=free avail=available');
const SUMMARY = namesIn('next nfinfo=finfos ninos=inodes sumsum=summarySum datasum=dataSum');

const valueOf = (text, name) => Number(new RegExp(`\\s${name}\\s+(\\S+)`).exec(text)[1]);
const fieldsIn = (text, names) =>
  Object.fromEntries(Object.entries(names).map(([theirs, ours]) => [ours, valueOf(text, theirs)]));
const secondsOf = (date) => Date.parse(`${date} UTC`) / 1000;
const hexIn = (text) => text.match(/0x[\da-f]+/g).map(Number);
const flagsOf = (letters, names) =>
  Object.keys(names)
    .filter((letter) => letters.includes(letter))
    .map((letter) => names[letter]);

function parsePartial(text) {
  const blocks = [...text.matchAll(/(0x[\da-f]+) \{(.*?)\}/g)];
  const finfos = [
    ...text.matchAll(/FINFO for inode: (\d+) version (\d+) nblocks (\d+) lastlength (\d+)\n((?:\t.*\n)*)/g),
  ];
  return [
    {
      kind: 'partial',
      address: hexIn(text)[0],
      ...fieldsIn(text, SUMMARY),
      flags: flagsOf(/flags\s+(\S+)/.exec(text)[1], {
        D: 'dirop',
        C: 'continues',
        L: 'cleaner',
        R: 'recovery',
      }),
      created: secondsOf(/create\s+(.*)/.exec(text)[1]),
      ...(/roll_id {2}[\da-f]+ +serial/.test(text) && { serial: valueOf(text, 'serial') }),
    },
    ...blocks.map(([, address, held]) => ({
      kind: 'inodes',
      address: Number(address),
      inos: held.split(', ').map((one) => Number(one.split('v')[0])),
      generations: held.split(', ').map((one) => Number(one.split('v')[1])),
    })),
    ...finfos.flatMap(([, ino, version, count, lastLength, keys]) => [
      { kind: 'finfo', ino: +ino, version: +version, blocks: +count, lastLength: +lastLength },
      ...(keys.match(/-?\d+/g) ?? []).map((key) => ({ kind: 'binfo', key: Number(key) })),
    ]),
  ];
}

describe.skipIf(!has.corpus)('dump of a BSD-LFS volume', () => {
  test.each(casesOf('bsd'))('%s agrees with dumplfs', (name) => {
    const theirs = textOf(name, 'dumplfs.txt');
    const dump = json('dump', unpack(name, 'bsd'), 'all');
    const between = (from, to) => theirs.slice(theirs.indexOf(from), theirs.indexOf(to));
    const ifile = (wanted) => dump.ifile.filter(({ kind }) => kind === wanted);

    const master = between('Master', 'IFILE inode');
    expect(dump.sb[0]).toMatchObject({
      ...fieldsIn(master, SUPERBLOCK),
      copies: hexIn(between('disk addresses', 'Checkpoint Info')),
      written: secondsOf(/tstamp\s+(.*)/.exec(master)[1]),
    });
    expect(ifile('inode')).toMatchObject([
      {
        ...fieldsIn(between('IFILE inode', 'Direct'), namesIn('nlink=links uid gid size inum=ino')),
        pointers: hexIn(between('Direct Addresses', 'IFILE contents')),
      },
    ]);
    expect(ifile('cleaner')).toMatchObject([fieldsIn(between('IFILE contents', 'segnum'), CLEANER)]);
    expect(ifile('usage')).toMatchObject(
      [...theirs.matchAll(/^(\d+)\t([A ][DC][S ])\t(\d+)\t(\d+)\t(\d+)\t(.*)$/gm)].map(
        ([, segment, flags, bytes, inos, sums, time]) => ({
          segment: +segment,
          flags: expect.arrayContaining(flagsOf(flags, { A: 'active', D: 'dirty', S: 'superblock' })),
          liveBytes: +bytes,
          inodeBlocks: +inos,
          summaries: +sums,
          modified: secondsOf(time),
        }),
      ),
    );
    // In a 64-bit map dumplfs takes steps of the wrong size, and so gets only the first entry of each block right.
    const isComparable = ({ ino }) => !name.startsWith('lfs64') || ino % dump.sb[0].mapEntriesPerBlock === 0;
    expect(ifile('imap').filter(isComparable)).toMatchObject(
      [...theirs.matchAll(/^(\d+)\t(FREE|INUSE)\t(\d+)\s+(\w+)/gm)]
        .map(([, ino, status, version, value]) => ({
          ino: +ino,
          version: +version,
          ...(status === 'FREE' ? { address: 0, nextFree: +value } : { address: parseInt(value, 16) }),
        }))
        .filter(isComparable),
    );
    // dumplfs has no letter for this flag.
    for (const record of dump.segs) record.flags &&= record.flags.filter((flag) => flag !== 'reclaim');
    const partials = theirs.split('Segment Summary Info').slice(1);
    expect(dump.segs.filter(({ kind }) => kind !== 'segment')).toMatchObject(
      partials.flatMap((text) => parsePartial(text.split('\nSEGMENT')[0])),
    );
  });

  test('shows single inodes, directories, segments and blocks', () => {
    const image = unpack('lfs32-unclean', 'bsd');
    const dump = json('dump', image, 'inode=3', 'dir=2', 'seg=25', 'block=0x658', 'block=0x625');
    expect(dump['inode=3']).toMatchObject([
      { size: 52, address: 0x65c },
      { kind: 'data', address: 0x658 },
    ]);
    expect(dump['dir=2']).toContainEqual(expect.objectContaining({ name: 'after-checkpoint', ino: 38 }));
    expect(dump['seg=25'][1]).toMatchObject({ serial: 53, state: 'rolled-forward', dataChecksum: 'ok' });
    expect(dump['block=0x658']).toMatchObject([{ role: 'data', ino: 3, live: true }]);
    expect(dump['block=0x625']).toMatchObject([{ ino: 1, key: 0, live: true }]);
    expect(succeeds('dump', image, 'inode=3', '--at', 'checkpoint').stdout).toMatch(
      /^inode ino=3 .* size=22 /,
    );
    fails(1, /no inode 41/, 'dump', image, 'inode=41');
    fails(2, /Choose from/, 'dump', image, 'dat');
  });
});
