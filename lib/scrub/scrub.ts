// A scrub: it reads the segments in use, holds them against their checksums, seals them, and names and mends what has rotted.
import { setTimeout } from 'node:timers/promises';
import { attempt, LfsError } from '../base/errors.js';
import { appendTo } from '../base/multimap.js';
import { Pacer, type TaskOptions } from '../base/pacer.js';
import { plural } from '../base/units.js';
import { checkAreCopies } from '../check/model/older-copies.js';
import type { BlockDevice } from '../device/block-device.js';
import { LenientDevice } from '../device/lenient-device.js';
import { LogReader } from '../log/log-reader.js';
import { readSuperblocks } from '../log/superblocks.js';
import { type SealHistory, traceHistory } from '../outside-seals/history.js';
import { type Laundered, MoveTracer } from '../outside-seals/moves.js';
import type { VolumeState } from '../volume/state.js';
import { type Coverage, CoverageMap } from './coverage.js';
import type { RotState } from './examine.js';
import { nameFiles, type RottenFile } from './names.js';
import { isOwned, unlistedOwners } from './owners.js';
import { ScrubRecord } from './record.js';
import { type Fetch, type Finding, SegmentScrubber } from './segment-scrubber.js';
import { openSubject, type Subject, type SubjectOptions } from './subject.js';

/** How often laundered blocks are sought again, if a cleaner moves them just as they are found. */
const MAX_TRACES = 4;
const NAP_MS = 100;

export interface ScrubOptions extends SubjectOptions, TaskOptions {
  mend?: boolean;
  /** Backups and older images of the same volume. */
  healFrom?: readonly BlockDevice[];
  /** In bytes a second. */
  limitRate?: number;
  /** In seconds. At least one full segment is read, so that each scrub gets further. */
  maxTime?: number;
}

export interface Rot {
  segment: number;
  /** Each has its first and its last block. */
  blocks: [number, number][];
  state: RotState;
  isNew: boolean;
  /** Whether a repair has recorded it, and put its files in doubt. */
  isOnRecord: boolean;
  /** Whether a cleaner has moved the blocks since they rotted. */
  isMoved: boolean;
  /** Whether the newest checkpoint or a snapshot needs any of them. */
  isNeeded: boolean;
  /** The volume's own structures among them. */
  structures: string[];
}

export interface ScrubResult extends Coverage {
  hasNewRot: boolean;
  rot: Rot[];
  /** The files of the rot that is new or was mended. */
  files: RottenFile[];
  /** Damage to the superblocks or to the end of the log, which only fsck repairs. It counts as new rot. */
  faults: string[];
  /** False if the time ran out first, or if it was stopped after it had found rot. */
  complete: boolean;
  segmentsRead: number;
  bytesRead: number;
  /** The segments that a cleaner freed before they could be verified. */
  segmentsCleaned: number;
  /** The seals that this scrub wrote. */
  segmentsSealed: number;
  unreadableSectors: number;
  warnings: string[];
}

/** Besides the result, the failures that the command has to put in its own words. */
export interface ScrubOutcome {
  result: ScrubResult;
  /** Why seals could not be written. */
  sealFailure?: LfsError;
  mendFailures: LfsError[];
  /** Why it ended early. */
  interruption?: LfsError;
  /** If so, the seals are out of reach once the volume is unmounted. */
  areSealsOnVolume: boolean;
  mount?: Subject['mount'];
}

/** What is wrong with the structures that say where the logs are, and which segments to read. */
function faultsOf({ device, lostState, isMended, metadata: { sufile }, geometry }: VolumeState): string[] {
  let used = 0;
  for (const segments = sufile.usedSegments(); !segments.next().done;) used++;
  const addsUp = sufile.header().cleanSegments + used === geometry.segments;
  return [
    ...readSuperblocks(device).flatMap(({ role, fault }) =>
      fault ? `the ${role} superblock is unusable: ${fault}` : [],
    ),
    // A last log that its seal can mend is found like any other.
    ...(lostState && !isMended ? [lostState.message] : []),
    ...(addsUp ? [] : ['the sufile does not add up, so segments that are in use may not have been read']),
  ];
}

const isNews = ({ isNew, state }: Finding): boolean => isNew || state === 'mended';

class Scrub {
  private readonly pacer: Pacer;
  private readonly began = performance.now();
  private readonly startedAt = Math.max(0, Date.now());
  private readonly reader: LogReader;
  private readonly coverage: CoverageMap;
  private readonly scrubber: SegmentScrubber;
  private readonly warnings: string[] = [];
  private segmentsCleaned = 0;

  constructor(
    private readonly subject: Subject,
    private readonly record: ScrubRecord,
    private readonly options: ScrubOptions,
  ) {
    this.pacer = new Pacer(options);
    this.reader = new LogReader(new LenientDevice(subject.device), subject.geometry);
    this.coverage = new CoverageMap(subject, record);
    this.scrubber = new SegmentScrubber(subject, record, this.coverage, {
      ...options,
      startedAt: this.startedAt,
    });
  }

  async run(): Promise<ScrubOutcome> {
    const { subject, record, scrubber, warnings } = this;
    const faults = subject.read(faultsOf);
    // Damage to a superblock or to the last log makes a volume look unclean too.
    if (subject.isUnclean && !subject.mount && faults.length === 0)
      warnings.push(
        'the volume is in use or was not cleanly unmounted, and what follows its last checkpoint is not read',
      );
    const history = this.dropForeignSeals();
    // Each list of all the segments is garbage once it has been used, and a pause lets that be collected before the next.
    await setTimeout();
    const { complete, interruption } = await this.search(history);
    for (const segment of scrubber.unsteady)
      warnings.push(
        `segment ${segment} read wrong once and right the next time; check the disk, its cable and the memory`,
      );

    const findings = [...scrubber.findings].flatMap(([segment, all]) =>
      all.map((found) => ({ ...found, segment })),
    );
    const files = await this.nameFiles(findings.filter(isNews));
    const rot = findings.map(({ segment, blocks, state, isNew, isOnRecord, isLaundered, owners }) => ({
      ...{ segment, blocks, state, isNew, isOnRecord },
      ...{ isMoved: isLaundered, isNeeded: isOwned(owners), structures: [...owners.structures] },
    }));
    const result: ScrubResult = {
      hasNewRot: faults.length > 0 || rot.some(({ isNew }) => isNew),
      rot: rot.sort((left, right) => left.blocks[0]![0] - right.blocks[0]![0]),
      files,
      faults,
      complete,
      ...scrubber.totals,
      segmentsCleaned: this.segmentsCleaned,
      ...this.coverage.summarise(),
      warnings: [...new Set([...subject.notes, ...warnings])],
    };
    return {
      result,
      sealFailure: record.failure,
      mendFailures: [...scrubber.mendFailures.values()],
      interruption,
      areSealsOnVolume: scrubber.ownWrites.areOnVolume,
      mount: subject.mount,
    };
  }

  private get isLate(): boolean {
    return performance.now() - this.began >= 1000 * (this.options.maxTime ?? Infinity);
  }

  /** This must come before any new seal is written, which would seem to prove the old ones. */
  private dropForeignSeals(): SealHistory | undefined {
    const { subject, record } = this;
    if (!record.seals) return undefined;
    const headSequence = subject.read(({ head }) => head.log.header.sequence);
    const history = traceHistory(record.seals, this.reader, headSequence);
    // After a crash, rot may hide the last checkpoints, and fsck then needs their seals.
    const dropped = history.foreign.filter(({ sequence }) => !subject.isUnclean || sequence < headSequence);
    for (const name of dropped) record.remove(name);
    this.warnOfForeign(dropped.length);
    return history;
  }

  private warnOfForeign(seals: number): void {
    if (seals > 0)
      this.warnings.push(
        `${plural(seals, 'seal seems', 'seals seem')} to be of another copy of the volume, or from before it was put back to an older state, and went unused`,
      );
  }

  /** What has been found is reported however the search ends, since no later scrub would know of rot that was mended. */
  private async search(
    history: SealHistory | undefined,
  ): Promise<{ complete: boolean; interruption?: LfsError }> {
    try {
      const complete = await this.readSegments();
      if (history) await this.followMoves(history);
      return { complete };
    } catch (error) {
      const hasNews = [...this.scrubber.findings.values()].flat().some(isNews);
      if (!(error instanceof LfsError) || !hasNews) throw error;
      return { complete: false, interruption: error };
    }
  }

  /** Returns whether all were read. */
  private async readSegments(): Promise<boolean> {
    const { pacer, scrubber } = this;
    const due = this.coverage.due(this.startedAt);
    pacer.totalBytes = due.reduce((sum, { blocks }) => sum + blocks, 0) * this.subject.geometry.blockSize;
    let [hasReadFull, begun] = [false, 0];
    const fetchNext = (): Fetch | undefined => {
      while (begun < due.length && !(hasReadFull && this.isLate)) {
        const { segment, isActive } = due[begun++]!;
        const fetch = scrubber.fetch(segment);
        hasReadFull ||= fetch !== undefined && !isActive;
        if (fetch) return fetch;
        this.segmentsCleaned++;
      }
      return undefined;
    };
    // The disk reads one segment while the one before is summed. Under a limit on the rate there is no hurry.
    const overlaps = this.options.limitRate === undefined;
    let next = fetchNext();
    try {
      for (let fetch = next; fetch; fetch = next ??= fetchNext()) {
        await fetch.isFetched;
        next = overlaps ? fetchNext() : undefined;
        if (!(await scrubber.scrub(fetch))) this.segmentsCleaned++;
        await this.keepPace();
      }
    } finally {
      await next?.isFetched;
    }
    return begun === due.length;
  }

  private async keepPace(): Promise<void> {
    const { pacer, options } = this;
    pacer.bytes = this.scrubber.totals.bytesRead;
    const until = this.began + (1000 * pacer.bytes) / (options.limitRate ?? Infinity);
    do {
      if (pacer.due) await pacer.pause();
      if (performance.now() < until) await setTimeout(Math.min(NAP_MS, until - performance.now()));
    } while (performance.now() < until && !this.isLate);
  }

  /** Holds the blocks that a cleaner has moved against the seals of the segments that they came from. */
  private async followMoves(history: SealHistory): Promise<void> {
    const { subject, record, coverage, scrubber } = this;
    for (let count = 1; count <= MAX_TRACES; count++) {
      subject.catchUp();
      const tracer = new MoveTracer(record.seals!, history, {
        reader: this.reader,
        withMetadata: (read) => subject.read(({ metadata }) => read(metadata)),
        currentSeal: (segment) => coverage.currentSeal(segment),
        mayRead: () => !this.isLate,
      });
      const { laundered, spent, foreign } = await tracer.run(this.pacer);
      this.warnOfForeign(foreign);
      for (const name of spent) record.remove(name);
      const bySegment = new Map<number, Laundered[]>();
      for (const block of laundered) appendTo(bySegment, subject.geometry.segmentOf(block.address), block);
      let areAllFound = true;
      for (const [segment, blocks] of bySegment) {
        const fetch = scrubber.fetch(segment);
        if (!fetch || !(await scrubber.scrub(fetch, blocks))) areAllFound = false;
        await this.keepPace();
      }
      if (areAllFound) return;
    }
    this.warnings.push(
      'a cleaner keeps moving blocks that seem to have rotted; the next scrub looks for them again',
    );
  }

  private nameFiles(findings: readonly Finding[]): Promise<RottenFile[]> {
    const { subject, warnings } = this;
    const unlisted = findings.filter(({ runs }) => !runs);
    const found =
      unlisted.length > 0 ? attempt(() => subject.read((state) => unlistedOwners(state, unlisted))) : [];
    if (found instanceof LfsError)
      warnings.push(`the files whose summary is lost cannot be named: ${found.message}`);
    else
      for (const [index, { files, structures }] of found.entries()) {
        const { owners } = unlisted[index]!;
        owners.files = files;
        for (const structure of structures) owners.structures.add(structure);
      }
    const owners = findings.flatMap(({ owners: { files }, state }) =>
      files.map((owner) => ({ ...owner, state })),
    );
    // This pacer has no signal, so that a first Ctrl-C does not take the report with it.
    return nameFiles(subject, owners, new Pacer(), (message) => warnings.push(message));
  }
}

/** It writes to the volume only with `mend`, and then only bytes that a checksum proves. */
export async function scrub(image: string, options: ScrubOptions = {}): Promise<ScrubOutcome> {
  const subject = openSubject(image, options);
  let record: ScrubRecord | undefined;
  try {
    checkAreCopies(options.healFrom ?? [], subject.geometry);
    record = new ScrubRecord(subject.geometry, options.seals);
    return await new Scrub(subject, record, options).run();
  } finally {
    record?.close();
    subject.close();
  }
}
