// The simulated disk: a log of files of one size, and the cleaner that makes room in it.
import { LfsError } from '../base/errors.js';
import { MIB } from '../base/units.js';
import { POLICIES, type Policy, rank } from '../clean/policies.js';
import { HotnessGroups } from './hotness-groups.js';
import { seeded } from './random.js';

/** What a real volume does and Rosenblum's model leaves out. The benchmark puts in what it has measured. */
interface Departures {
  /** The cleaner runs only after a commit of so many files, and stops as soon as so many segments are clean. */
  trigger?: { filesPerCommit: number; cleanSegments: number };
  /** Metadata, in files, that nothing has to move: at the end of each segment, each commit and each pass. */
  overhead?: { perSegment?: number; perCommit?: number; perPass?: number };
  /** A segment that would gain less than this share of itself is never cleaned. */
  minGain?: number;
  /** Survivors are sorted by age under every policy. */
  alwaysSorts?: boolean;
}

export interface DiskOptions extends Departures {
  policy: string;
  /**
   * With 0 there is one log, and no writes are counted, as on a real volume. Otherwise the disk writes as SFS does: it
   * counts the writes of each file, and gives each of so many groups of like hotness its own segments.
   */
  groups: number;
  seed: number;
  utilization: number;
  files: number;
  fileSize: number;
  segmentSize: number;
  /** In seconds, and bytes a second. Only hole-plugging and the adaptive choice depend on them. */
  accessTime: number;
  bandwidth: number;
}

/** The live data that one pass collects, as in the paper. */
const PASS_BYTES = 10 * MIB;
const EMPTY = -1;

class Segment {
  /** How many live files it has, and the sums of the times at which those were written and of their write counts. */
  live = 0;
  births = 0;
  writeCounts = 0;
  isFull = false;
  filledAt = 0;
  /** The policies go by these three, which `Disk.survey` brings up to date. */
  utilization = 0;
  age = 1;
  hotness = 1;

  constructor(readonly segment: number) {}
}

/** A segment that is being filled. */
interface Head {
  segment: number;
  filled: number;
}

export class Disk {
  /** In units of one segment's transfer. */
  cost = 0;
  victims = 0;
  victimBlocks = 0;
  private clock = 0;
  private readonly perSegment: number;
  /** The slots of a segment that can hold files. */
  private readonly capacity: number;
  private readonly blockCost: number;
  /** The file in each slot, the slot of each file, and the time at which each file was written. */
  private readonly slots: Int32Array;
  private readonly places: Int32Array;
  private readonly written: Float64Array;
  /** Without groups every count stays 1, which makes the hotness of a segment one over the mean age of its files. */
  private readonly writeCounts: Float64Array;
  private readonly groups?: HotnessGroups;
  private readonly segments: Segment[];
  private readonly clean: number[];
  /** One for each group. */
  private readonly heads: Head[];

  constructor(private readonly options: DiskOptions) {
    const { files, fileSize, utilization, segmentSize, accessTime, bandwidth, groups, seed } = options;
    this.perSegment = segmentSize / fileSize;
    this.capacity = this.perSegment - Math.round(options.overhead?.perSegment ?? 0);
    this.blockCost = (accessTime + fileSize / bandwidth) / (accessTime + segmentSize / bandwidth);
    const needed = files / this.perSegment;
    const heads = Math.max(1, groups);
    // SFS holds a group in memory until it fills a segment. Here each further group keeps a clean segment and, on
    // average, half of its head empty. The disk gets that much more room, or groups would make it fuller.
    const idle = Math.round(1.5 * (heads - 1));
    const count = Math.max(Math.ceil(needed) + 1 + 2 * heads, Math.round(needed / utilization) + idle);
    this.slots = new Int32Array(count * this.perSegment).fill(EMPTY);
    this.places = new Int32Array(files).fill(EMPTY);
    this.written = new Float64Array(files);
    this.writeCounts = new Float64Array(files).fill(1);
    // The workload draws from the seed itself, and the groups must not repeat its numbers.
    if (groups > 0) this.groups = new HotnessGroups(groups, seeded(~seed));
    this.segments = Array.from({ length: count }, (_, segment) => new Segment(segment));
    this.clean = this.segments.map(({ segment }) => segment).reverse();
    this.heads = Array.from({ length: heads }, () => ({ segment: this.clean.pop()!, filled: 0 }));
    for (let file = 0; file < files; file++) this.append(file, this.heads[0]!);
  }

  write(file: number): void {
    this.remove(file);
    this.clock++;
    this.writeAnew(file);
    const { trigger, overhead } = this.options;
    if (trigger && this.clock % trigger.filesPerCommit !== 0) return;
    this.skip(overhead?.perCommit);
    while (this.clean.length < this.cleanSegmentsWanted()) this.reclaim();
  }

  /** Any head may be about to fill, so each needs a clean segment to go on to. */
  private cleanSegmentsWanted(): number {
    return (this.options.trigger?.cleanSegments ?? 1) + this.heads.length - 1;
  }

  /** The hotness of a file is its write count over its age, both as they stood before this write. */
  private writeAnew(file: number): void {
    let group = 0;
    if (this.groups) {
      group = this.groups.groupOf(this.writeCounts[file]! / Math.max(1, this.clock - this.written[file]!));
      this.writeCounts[file]!++;
    }
    this.written[file] = this.clock;
    this.append(file, this.heads[group]!);
  }

  private remove(file: number): void {
    const segment = this.segments[Math.floor(this.places[file]! / this.perSegment)]!;
    this.slots[this.places[file]!] = EMPTY;
    segment.live--;
    segment.births -= this.written[file]!;
    segment.writeCounts -= this.writeCounts[file]!;
  }

  private put(file: number, slot: number): void {
    const segment = this.segments[Math.floor(slot / this.perSegment)]!;
    this.places[file] = slot;
    this.slots[slot] = file;
    segment.live++;
    segment.births += this.written[file]!;
    segment.writeCounts += this.writeCounts[file]!;
  }

  private append(file: number, head: Head): void {
    this.put(file, head.segment * this.perSegment + head.filled);
    this.advance(head);
  }

  private skip(slots = 0): void {
    for (let left = Math.round(slots); left > 0; left--) this.advance(this.heads[0]!);
  }

  private advance(head: Head): void {
    head.filled++;
    if (head.filled < this.capacity) return;
    Object.assign(this.segments[head.segment]!, { isFull: true, filledAt: this.clock });
    [head.segment, head.filled] = [this.clean.pop()!, 0];
    this.cost++;
  }

  /** Brings the figures of the full segments up to date, and returns those segments. */
  private survey(): Segment[] {
    const full = this.segments.filter(({ isFull }) => isFull);
    for (const segment of full) {
      segment.utilization = segment.live / this.capacity;
      segment.age = Math.max(1, this.clock - segment.filledAt);
      segment.hotness = segment.writeCounts / Math.max(1, segment.live * this.clock - segment.births);
    }
    return full;
  }

  private choose(full: Segment[], policy: Policy): Segment[] {
    const { minGain = 0 } = this.options;
    const worthCleaning = full.filter(({ utilization }) => 1 - utilization >= minGain);
    return rank(worthCleaning, policy);
  }

  private reclaim(): void {
    const { policy: name, fileSize, trigger, overhead } = this.options;
    const policy: Policy = (POLICIES as Record<string, Policy>)[name] ?? POLICIES.greedy;
    const full = this.survey();
    this.groups?.quantize(full.filter(({ live }) => live > 0).map(({ hotness }) => hotness));
    const ranked = this.choose(full, policy);
    let [count, live] = [0, 0];
    const passSlots = Math.round(overhead?.perPass ?? 0);
    const filled = this.heads.reduce((sum, head) => sum + head.filled, 0);
    const cleanAfter = (): number =>
      this.clean.length + count - Math.floor((filled + live + passSlots) / this.capacity);
    // A pass must gain at least a segment, which on a very full disk takes more than the usual amount.
    const isEnough = (): boolean =>
      trigger
        ? cleanAfter() >= this.cleanSegmentsWanted()
        : live * fileSize >= PASS_BYTES && count * this.capacity - live >= this.capacity;
    while (count < ranked.length && !isEnough()) live += ranked[count++]!.live;
    if (trigger && !isEnough())
      throw new LfsError('no-space', 'the simulated disk is too full to be cleaned', 'Use fewer files.');
    const plugged = name === 'hole-plugging' || name === 'adaptive' ? this.pluggable(ranked) : [];
    const pluggedLive = plugged.reduce((sum, segment) => sum + segment.live, 0);
    const cleaningRatio = (count + live / this.perSegment) / (count - live / this.perSegment);
    const pluggingRatio = (plugged.length + pluggedLive * this.blockCost) / plugged.length;
    const plugs = plugged.length > 0 && (name === 'hole-plugging' || pluggingRatio < cleaningRatio);

    const files = (plugs ? plugged : ranked.slice(0, count)).flatMap((victim) => this.read(victim));
    if (plugs) return this.plug(files, ranked.slice(plugged.length));
    this.move(files, policy);
    this.skip(passSlots);
  }

  private move(survivors: number[], policy: Policy): void {
    if (this.groups) {
      // SFS hands survivors to its ordinary writer, so a move counts as a write (sections 3.2 and 3.5 of the paper).
      for (const file of survivors) this.writeAnew(file);
      return;
    }
    if (policy.groupsBy !== 'nothing' || this.options.alwaysSorts)
      survivors.sort((left, right) => this.written[left]! - this.written[right]!);
    for (const file of survivors) this.append(file, this.heads[0]!);
  }

  /** The emptiest segments whose live blocks fit in the holes of the rest. */
  private pluggable(emptiestFirst: Segment[]): Segment[] {
    const holes = emptiestFirst.reduce((sum, { live }) => sum + this.perSegment - live, 0);
    let [count, live] = [0, 0];
    while ((count + 1) * this.perSegment <= holes && live * this.options.fileSize < PASS_BYTES)
      live += emptiestFirst[count++]!.live;
    return emptiestFirst.slice(0, count);
  }

  private read(victim: Segment): number[] {
    const start = victim.segment * this.perSegment;
    const files: number[] = [];
    for (let slot = start; slot < start + this.perSegment; slot++)
      if (this.slots[slot] !== EMPTY) files.push(this.slots[slot]!);
    this.slots.fill(EMPTY, start, start + this.perSegment);
    this.cost += Number(files.length > 0);
    this.victims++;
    this.victimBlocks += files.length;
    Object.assign(victim, { live: 0, births: 0, writeCounts: 0, isFull: false });
    this.clean.push(victim.segment);
    return files;
  }

  private plug(files: number[], emptiestFirst: Segment[]): void {
    this.cost += files.length * this.blockCost;
    for (const { segment, live } of emptiestFirst.reverse()) {
      if (live >= this.perSegment) continue;
      const start = segment * this.perSegment;
      for (let slot = start; slot < start + this.perSegment && files.length > 0; slot++)
        if (this.slots[slot] === EMPTY) this.put(files.pop()!, slot);
    }
  }
}
