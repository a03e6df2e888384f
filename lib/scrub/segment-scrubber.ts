// One segment of a scrub: read it, mend it if need be, and seal it.
import { attempt, LfsError, orUndefined } from '../base/errors.js';
import { OlderCopies } from '../check/model/older-copies.js';
import { type BlockDevice, readBytes } from '../device/block-device.js';
import { LenientDevice } from '../device/lenient-device.js';
import { ownSum } from '../format/own/common.js';
import { HAS_OPEN_ROT, LEFT_UNSEALED } from '../format/own/scrub-progress.js';
import { SEGMENT_ACTIVE } from '../format/records.js';
import type { Log } from '../log/log-reader.js';
import type { Laundered } from '../outside-seals/moves.js';
import { SegmentImage } from '../outside-seals/segment-image.js';
import { OutsideSeals } from '../outside-seals/source.js';
import type { SegmentUse } from '../volume/mounted/segment-uses.js';
import type { VolumeState } from '../volume/state.js';
import type { CoverageMap } from './coverage.js';
import { type Damage, type Examination, examineSegment } from './examine.js';
import { OwnWrites } from './own-writes.js';
import { areInDoubt, isOwned, listedOwners, type Owners } from './owners.js';
import type { ScrubRecord } from './record.js';
import { staleSequenceOf } from './stale-logs.js';
import type { Subject } from './subject.js';

export interface Finding extends Damage {
  owners: Owners;
  /** False if a repair has it on record, or if nothing needs it and the scrub before has reported it. */
  isNew: boolean;
}

export interface ScrubberSettings {
  mend?: boolean;
  healFrom?: readonly BlockDevice[];
  /** In milliseconds since 1970. */
  startedAt: number;
}

/** A segment that is being read. */
export interface Fetch {
  use: SegmentUse;
  blocks: number;
  image: SegmentImage;
  isFetched: Promise<boolean>;
}

export class SegmentScrubber {
  /** By segment. */
  readonly findings = new Map<number, Finding[]>();
  /** Why blocks that could have been mended were not. */
  readonly mendFailures = new Map<string, LfsError>();
  readonly totals = { segmentsRead: 0, bytesRead: 0, segmentsSealed: 0, unreadableSectors: 0 };
  /** The segments that failed their checksums when they were first read, and not when they were read again. */
  readonly unsteady: number[] = [];
  readonly ownWrites: OwnWrites;
  /** One is read into while the other is worked on. */
  private readonly images: SegmentImage[];
  private readonly older?: OlderCopies;
  /** The state that the segment under examination is held against. */
  private state?: VolumeState;

  constructor(
    private readonly subject: Subject,
    private readonly record: ScrubRecord,
    private readonly coverage: CoverageMap,
    private readonly settings: ScrubberSettings,
  ) {
    const { geometry } = subject;
    const { healFrom = [] } = settings;
    this.images = [0, 1].map(() => new SegmentImage(geometry, { hasParity: record.seals !== undefined }));
    this.ownWrites = new OwnWrites(subject, record);
    if (healFrom.length > 0) this.older = new OlderCopies(healFrom, geometry, () => this.state?.metadata);
  }

  /** Starts to read a segment, unless it is free. The fetch before the last must have been scrubbed by now. */
  fetch(segment: number): Fetch | undefined {
    const { subject, images } = this;
    const use = subject.uses.useOf(segment);
    if (!use) return undefined;
    const [image, blocks] = [images.reverse()[0]!, this.coverage.blocksOf(segment, use.usage)];
    return { use, blocks, image, isFetched: image.fetch(subject.device, segment, blocks) };
  }

  /** `laundered` are blocks in it that are wrong whatever their logs' checksums say. Returns false if a cleaner came first. */
  async scrub(fetch: Fetch, laundered: readonly Laundered[] = []): Promise<boolean> {
    const { subject, totals } = this;
    const { use, blocks, image } = fetch;
    const { segment } = use;
    const { blockSize } = subject.geometry;
    const device = new LenientDevice(subject.device);
    const isFetched = await fetch.isFetched;
    // Rot is on the medium, and not in the host's cache.
    const uncache = (): void =>
      device.advise('drop', subject.geometry.segmentStart(segment) * blockSize, blocks * blockSize);
    if (!isFetched) uncache();
    let logs = this.soundLogs(image.load(device, segment, blocks, { isFetched }), use);
    let findings: Finding[] = [];
    if (laundered.length === 0) totals.segmentsRead++;
    totals.bytesRead += blocks * blockSize;

    if (!logs || device.defects.sectorsFailed > 0 || laundered.length > 0) {
      uncache();
      const { damage, mends } = subject.read((state) =>
        this.examine(state, device, { segment, blocks }, laundered),
      );
      if (!subject.lasts(use) || (laundered.length > 0 && damage.length === 0)) return false;
      totals.unreadableSectors += device.defects.sectorsFailed;
      findings = subject.read((state) => this.assess(state, segment, damage));
      if (this.settings.mend && mends.size > 0) this.mend(use, mends, findings);
      // A seal must be of what the device has, or has had. Healing a laundered block makes another log of it.
      const isHealedInMemory = findings.some(({ isLaundered, state }) => isLaundered && state === 'mendable');
      logs = isHealedInMemory ? undefined : this.soundLogs(image.load(device, segment, blocks), use);
      if (logs && damage.length === 0) this.unsteady.push(segment);
    }
    this.conclude(fetch, logs, findings);
    return true;
  }

  /** Undefined unless all the logs in the image verify, and belong there. */
  private soundLogs(image: SegmentImage, { segment, usage }: SegmentUse): Log[] | undefined {
    const logs = image.intactLogs();
    const last = logs?.at(-1)?.header;
    if (!last) return logs;
    // Asking the DAT costs a seek, which is spared where the sufile and the record agree with the logs.
    const isExpected =
      last.created === usage.modified &&
      !((this.record.slotOf(segment)?.flags ?? 0) & HAS_OPEN_ROT) &&
      (this.record.seals?.sequencesOf(segment)[0] ?? last.sequence) === last.sequence;
    const isStale = (state: VolumeState): boolean =>
      staleSequenceOf(state, image.reader, segment) !== undefined;
    return isExpected || !this.subject.read(isStale) ? logs : undefined;
  }

  private examine(
    state: VolumeState,
    device: LenientDevice,
    extent: { segment: number; blocks: number },
    laundered: readonly Laundered[],
  ): Examination {
    const { seals } = this.record;
    const outside = seals && new OutsideSeals(seals, device, () => state.metadata);
    outside?.dispute(laundered);
    this.state = state;
    return examineSegment(state, device, extent, [outside ?? [], this.older ?? []].flat());
  }

  private assess(state: VolumeState, segment: number, damage: readonly Damage[]): Finding[] {
    const slot = this.record.slotOf(segment);
    const isAsBefore = slot?.rotSum === rotSumOf(damage);
    // Mending part of a log changes the sum by which a repair has recorded it. What was left is no newer for that.
    const wasOnRecord = isAsBefore && !(slot.flags & HAS_OPEN_ROT);
    return damage.flatMap((found) => {
      const owners = listedOwners(state, found);
      // The rot was not found here, and there is nothing to be done about it.
      if (found.isLaundered && !isOwned(owners)) return [];
      const isOnRecord =
        found.isOnRecord || ((found.isLaundered || wasOnRecord) && areInDoubt(state, owners));
      return { ...found, owners, isOnRecord, isNew: !isOnRecord && (isOwned(owners) || !isAsBefore) };
    });
  }

  /** It counts only once the disk gives the right bytes back. */
  private mend(use: SegmentUse, mends: ReadonlyMap<number, Buffer>, findings: Finding[]): void {
    const { device, geometry } = this.subject;
    const { blockSize } = geometry;
    const isBack = ([address, block]: [number, Buffer]): boolean => {
      device.advise?.('drop', address * blockSize, blockSize);
      return orUndefined(() => readBytes(device, address * blockSize, blockSize).equals(block)) ?? false;
    };
    const failure = attempt(() => {
      if (!this.subject.mend(use, mends)) return freedMeanwhile(use.segment);
      return [...mends].every(isBack) || !this.subject.lasts(use) ? undefined : notTaken(use.segment);
    });
    if (failure) this.mendFailures.set(failure.message, failure);
    else for (const finding of findings) if (finding.state === 'mendable') finding.state = 'mended';
  }

  /** `logs` are set if the image holds the segment as it should be. */
  private conclude(
    { use: { segment, usage, sequence: found }, image }: Fetch,
    logs: Log[] | undefined,
    findings: Finding[],
  ): void {
    const { record, subject } = this;
    const sequence =
      logs?.[0]!.header.sequence ?? (found < 0 ? (record.seals?.sequencesOf(segment)[0] ?? 0) : found);
    const isFull = record.seals && !(usage.flags & SEGMENT_ACTIVE) && subject.isClosed(sequence);
    const name = { segment, sequence };
    const hasSeal = (): boolean => record.seals!.sequencesOf(segment).includes(sequence);
    const isToBeSealed = isFull && logs && (hasSeal() || !this.ownWrites.fill(image, logs));
    if (isToBeSealed && record.store(image.seal(logs!))) {
      this.totals.segmentsSealed++;
      this.ownWrites.add(name);
    }
    if (isFull && !logs && hasSeal() && !record.seals!.read(name)) record.remove(name);

    // A second reading is only for the laundered blocks. The first has found the rest.
    const earlier = this.findings
      .get(segment)
      ?.filter(({ isLaundered, state }) => !isLaundered || state === 'mended');
    const all = earlier ? [...earlier, ...findings.filter(({ isLaundered }) => isLaundered)] : findings;
    if (all.length > 0) this.findings.set(segment, all);
    const left = findings.filter(({ state }) => state !== 'mended');
    const isOpen = left.some(({ owners, isOnRecord }) => isOwned(owners) && !isOnRecord);
    // A segment that cannot be sealed would otherwise come first each time, and the others would never be read.
    const isLeftUnsealed = isFull && (!isToBeSealed || record.failure !== undefined);
    record.noteRead(segment, {
      readAt: this.settings.startedAt,
      sequence: Number.isSafeInteger(sequence) ? sequence : 0,
      modified: Number.isSafeInteger(usage.modified) ? usage.modified : 0,
      blocks: usage.blocks,
      flags: (isLeftUnsealed ? LEFT_UNSEALED : 0) | (isOpen ? HAS_OPEN_ROT : 0),
      rotSum: rotSumOf(left),
    });
  }
}

/** Laundered blocks are left out, since a segment is first read without knowledge of them. */
function rotSumOf(damage: readonly Damage[]): number {
  const blocks = damage.flatMap(({ blocks, isLaundered }) => (isLaundered ? [] : blocks));
  return blocks.length === 0 ? 0 : ownSum(Buffer.from(blocks.join()));
}

const freedMeanwhile = (segment: number): LfsError =>
  new LfsError(
    'busy',
    `a cleaner freed segment ${segment} before it could be mended`,
    'Run the command again.',
  );

const notTaken = (segment: number): LfsError =>
  new LfsError(
    'io',
    `the disk does not give back what was written to segment ${segment}`,
    'Unmount the volume, and run `lfs fsck -p --scrub` with the same --seals, which moves the blocks elsewhere. Replace the disk.',
  );
