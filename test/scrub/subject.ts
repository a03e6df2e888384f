// A volume with no seals inside, as Linux leaves one, and ways to harm it.
import fs from 'node:fs';
import { LogReader, lookup, mkfs, Volume } from '../../lib';
import { Pacer } from '../../lib/base/pacer';
import { Cleaner } from '../../lib/clean/cleaner';
import { POLICIES } from '../../lib/clean/policies';
import { checksum } from '../../lib/format/checksum';
import { scrub } from '../../lib/scrub/scrub';
import { withVolume } from '../support/manifest';
import { noise } from '../support/random';
import { scratchPath } from '../support/scratch';
import { makeTree } from '../support/volumes/sample-tree';
import { logsOf } from '../support/volumes/sealed';

export class Subject {
  image = scratchPath();
  seals = scratchPath('seals');

  static async make({ blockSize = 1024, blocksPerSegment = 256, count = 60, seal = false } = {}) {
    const subject = Object.assign(new Subject(), { blockSize, blocksPerSegment });
    subject.files = Object.fromEntries(
      Array.from({ length: count }, (_, index) => [
        `d${index % 3}/f${index}`,
        noise(21 * blockSize - 5, `f${index}`),
      ]),
    );
    const size = Math.max(32 * blocksPerSegment, 2048) * blockSize;
    await mkfs(subject.image, { size, blockSize, blocksPerSegment, seal, from: makeTree(subject.files) });
    return subject;
  }

  async scrub(options = {}) {
    return (await scrub(this.image, { seals: this.seals, ...options })).result;
  }

  get bytes() {
    return fs.readFileSync(this.image);
  }

  copy() {
    const path = scratchPath();
    fs.copyFileSync(this.image, path);
    return path;
  }

  sealFiles() {
    return fs
      .readdirSync(this.seals, { recursive: true })
      .filter((name) => name.endsWith('.seal'))
      .map((name) => `${this.seals}/${name}`);
  }

  /** Where the blocks of a file lie. */
  blocksOf(path, ref = 'latest') {
    return withVolume(this.image, (volume) => {
      const { dat, geometry, sufile } = volume.metadata;
      const ino = lookup(volume.root(ref), path).id;
      const reader = new LogReader(volume.device, geometry);
      return [...sufile.usedSegments()]
        .flatMap((segment) => reader.writtenLogsOf(segment, sufile.usage(segment).blocks))
        .flatMap((log) => reader.blocks(log))
        .filter(
          (block) => block.ino === ino && block.level === 0 && dat.address(block.pointer) === block.address,
        )
        .map(({ address }) => address);
    });
  }

  write(data, offset) {
    const fd = fs.openSync(this.image, 'r+');
    fs.writeSync(fd, data, 0, data.length, offset);
    fs.closeSync(fd);
  }

  spoil(...addresses) {
    for (const address of addresses)
      this.write(noise(this.blockSize, `spoil ${address}`), address * this.blockSize);
  }

  async change(work) {
    const volume = Volume.open(this.image, { writable: true });
    try {
      return await work(volume);
    } finally {
      volume.close();
    }
  }

  edit(work) {
    return this.change((volume) => volume.transact(work));
  }

  /** Moves every block, as nilfs_cleanerd would: rot gets a good checksum, and the freed segments keep their bytes. */
  async moveAll() {
    const { blockSize, bytes } = this;
    const seed = withVolume(this.image, ({ metadata }) => metadata.geometry.crcSeed);
    const logs = logsOf(this.image);
    const sumField = (sum) => Buffer.from(new Uint32Array([sum]).buffer);
    for (const { start, header } of logs) {
      const content = bytes.subarray(start * blockSize + 4, (start + header.blocks) * blockSize);
      this.write(sumField(checksum(seed, content)), start * blockSize);
    }
    await this.change(async (volume) => {
      const cleaner = new Cleaner(volume, { policy: POLICIES.greedy, protect: 0 }, new Pacer());
      const { sequence } = volume.onDisk.head.log.header;
      const isOld = ({ segment }) => {
        const { reader, geometry, metadata } = volume.onDisk;
        const first = reader.logAt(geometry.segmentStart(segment));
        return metadata.sufile.usage(segment).blocks > 0 && first.header.sequence <= sequence;
      };
      await cleaner.evacuate(({ segments }) => segments.filter(isOld));
    });
    const after = this.bytes;
    for (const { start, header } of logs)
      if (after.readUInt32LE(start * blockSize + 4) === header.summarySum)
        this.write(sumField(header.dataSum), start * blockSize);
  }

  /** Wipes the free segments, as further writes would. */
  eraseFree() {
    return withVolume(this.image, ({ metadata: { sufile, geometry } }) => {
      for (let segment = 0; segment < geometry.segments; segment++) {
        const [start, end] = [geometry.segmentStart(segment), geometry.segmentEnd(segment)];
        if (sufile.isClean(segment))
          this.write(Buffer.alloc((end - start) * this.blockSize), start * this.blockSize);
      }
    });
  }

  /** Fills a few segments, so that all before them are closed. */
  pad(name = 'pad') {
    return this.edit((transaction) =>
      transaction.writeFile(`/${name}`, noise(2 * this.blocksPerSegment * this.blockSize, name)),
    );
  }
}

export const named = ({ files }) => files.map(({ path, state }) => `${state} ${path}`);
