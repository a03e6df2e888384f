// Checks the volume as often as a run of fsck asks, and holds the result of the latest check.
import type { MemoryBound } from '../../base/memory/bound.js';
import { Pacer } from '../../base/pacer.js';
import type { BlockDevice } from '../../device/block-device.js';
import type { Defects } from '../../device/defects.js';
import { check, checkFoundation } from '../check.js';
import { isFixable, needsCommit, type Problem } from '../findings.js';
import type { Diagnosis, Foundation } from '../model/diagnosis.js';
import type { CheckOptions } from '../options.js';
import { segmentsThatFit } from '../repair/repair.js';
import { makeRoom, type Room } from '../repair/room.js';
import type { FsckOptions } from './options.js';
import { Report } from './report.js';

/** What fsck may do with the file or device beyond reading and writing the volume. */
export interface Host {
  defects: Defects;
  memory: MemoryBound;
  /** Only an image file that holds nothing else can be made longer. */
  grow?: (size: number) => void;
  skipHole: (offset: number) => number;
}

export interface Examination {
  diagnosis: Diagnosis;
  room: Room;
  /** What a repair would fix. */
  fixable: Problem[];
}

export class Examiner {
  readonly pacer: Pacer;
  readonly report = new Report();
  private examination?: Examination;

  constructor(
    readonly device: BlockDevice,
    readonly host: Host,
    readonly options: FsckOptions,
  ) {
    this.pacer = new Pacer(options);
  }

  get latest(): Examination {
    return this.examination!;
  }

  /** Passes 1 and 2, on the device as it is now. It frees the memory of the latest check, which must not be used after it. */
  startCheck(): Promise<Foundation> {
    const { evidence } = this.examination?.diagnosis ?? {};
    for (const arena of evidence ? [evidence.arena, evidence.index.arena] : []) arena.release();
    this.examination = undefined;
    const { defects, memory } = this.host;
    const { healFrom, seals } = this.options;
    return checkFoundation(this.device, this.pacer, memory, { defects, healFrom, seals });
  }

  /** Runs the other passes, and adds what they find to the report. */
  async finishCheck(foundation: Foundation, options: CheckOptions): Promise<void> {
    const { isThorough, doubtLimits } = this.options;
    const diagnosis = await check(foundation, this.pacer, { ...options, isThorough, doubtLimits });
    // Making room may add findings of its own.
    const room = this.roomFor(diagnosis);
    const { findings } = diagnosis.evidence;
    this.report.take(findings);
    this.examination = { diagnosis, room, fixable: findings.list().filter(isFixable) };
  }

  private roomFor(diagnosis: Diagnosis): Room {
    const { device, host } = this;
    const { findings, anchor } = diagnosis.evidence;
    const { segments, deviceSize } = diagnosis.superblock.fields;
    const commits = findings.list().some(needsCommit) || (findings.count > 0 && !anchor.head);
    const fitting = host.grow ? segments : segmentsThatFit(device, diagnosis);
    if (!commits && fitting === segments) return { reusable: [], isPartial: false };
    return makeRoom(diagnosis, fitting, { mayGrow: host.grow !== undefined && device.size <= deviceSize });
  }
}
