// The part of a run of fsck that writes: rolling forward, and as many repairs as it takes. Each is followed by a check.
import { attempt, LfsError } from '../../base/errors.js';
import { isMediumError } from '../../device/block-device.js';
import { LenientDevice } from '../../device/lenient-device.js';
import type { Integrity } from '../../integrity/integrity.js';
import { superblockOffsets } from '../../log/superblocks.js';
import { VolumeState } from '../../volume/state.js';
import { type RecoveryReport, rollForward } from '../../volume/write/recovery.js';
import { VolumeFull } from '../../volume/write/segment-supply.js';
import type { Problem } from '../findings.js';
import { disputeLaundered, noteIfFailed } from '../passes/9-scrub.js';
import { identityOf } from '../problems/finding.js';
import { writeMends } from '../repair/mends.js';
import { repair } from '../repair/repair.js';
import { WaryDevice } from '../repair/wary-device.js';
import type { Examiner } from './examiner.js';
import type { FsckOptions } from './options.js';

/** A repair is checked, and one that uncovers more is followed by another. */
const MAX_ROUNDS = 4;
/** Those that met a bad sector, or only made room for the next, do not count among them. */
const MAX_EXTRA_ROUNDS = 64;
/** With so many in a row, it is the disk that is bad and not some sectors. */
const MAX_FAILED_WRITES = 8;

const PENDING =
  'a log has a bad checksum, and the files that were copied from it are recorded as doubtful; `lfs fsck -p --scrub` names all that it concerns';

const NO_ROOM = 'there is too little free space to write the repair in';

const losesSomething = ({ cost, method }: Problem): boolean => cost !== null && method !== 'none';

export const hasMends = ({ restorer }: Integrity): boolean =>
  restorer.all.some(({ mends }) => mends.size > 0);

export async function agreesTo({ repair = 'none' }: FsckOptions, problems: Problem[]): Promise<boolean> {
  if (typeof repair === 'function') return repair(problems);
  return repair === 'all' || (repair === 'safe' && !problems.some(losesSomething));
}

/** Does on the device the recovery that the check has seen in memory, and keeps it off bad sectors. */
export async function recover(examiner: Examiner, { recoveredBlocks }: RecoveryReport): Promise<void> {
  const { device, report } = examiner;
  const { defects } = examiner.host;
  const { diagnosis, fixable } = examiner.latest;
  const { geometry, integrity, failedLogs } = diagnosis.evidence;
  const offsets = superblockOffsets(new LenientDevice(device, defects), diagnosis.superblock.fields);
  const known = defects.failures.length;
  // A write that fails is met again by the repair.
  attempt(() => writeMends(device, diagnosis));
  for (let tries = 1; ; tries++) {
    const avoided = defects.failures.map(({ offset }) => Math.floor(offset / geometry.segmentSize));
    const failure = attempt(() =>
      rollForward(
        VolumeState.load(new WaryDevice(device, defects, offsets), { seals: examiner.options.seals }),
        avoided,
      ),
    );
    if (!(failure instanceof LfsError)) break;
    if (!isMediumError(failure) || tries === MAX_FAILED_WRITES) throw failure;
    // A repair gets past the last checkpoint by itself, but knows nothing of fdatasync blocks.
    if (recoveredBlocks === 0) break;
  }
  report.modified = true;
  if (fixable.length === 0 && defects.failures.length === known) return;
  const foundation = await examiner.startCheck();
  // Unless the recovery wrote logs, what the scrub has learnt of them still holds.
  if (recoveredBlocks === 0 && !hasMends(integrity)) {
    foundation.integrity.inherit(integrity);
    for (const log of failedLogs.values()) noteIfFailed(foundation, log);
  }
  await examiner.finishCheck(foundation, { scrub: examiner.options.scrub });
}

/** Returns its failure instead of throwing it. */
function writeRepair({ device, host, latest: { diagnosis, room, fixable } }: Examiner): LfsError | void {
  const size = Math.max(diagnosis.superblock.fields.deviceSize, diagnosis.evidence.geometry.totalBytes);
  if (fixable.some(({ code }) => code === 'truncated' || code === 'image-too-small')) host.grow?.(size);
  const beyondMends = fixable.filter(({ method }) => method !== 'mend');
  return attempt(() => {
    writeMends(device, diagnosis);
    if (beyondMends.length > 0) repair(device, diagnosis, beyondMends, room);
  });
}

/** The check of a repair need be no scrub, since it goes on knowing the failed logs that are still in use. */
async function checkRepair(examiner: Examiner, { scrub }: { scrub?: boolean }): Promise<void> {
  const { evidence, segments } = examiner.latest.diagnosis;
  const failed = [...evidence.failedLogs.keys()].filter((start) =>
    segments.usage.has(evidence.geometry.segmentOf(start)),
  );
  const foundation = await examiner.startCheck();
  for (const log of failed.flatMap((start) => foundation.index.logAround(start) ?? []))
    noteIfFailed(foundation, log);
  // The repair may have moved wrong blocks, or put the DAT right, and outside seals may only now be able to trace them.
  if (examiner.options.scrub && !scrub)
    for (const log of await disputeLaundered(foundation, examiner.pacer)) noteIfFailed(foundation, log);
  await examiner.finishCheck(foundation, { scrub });
}

export async function repairAll(examiner: Examiner): Promise<void> {
  const { pacer, report, options } = examiner;
  const { failures } = examiner.host.defects;
  let [rounds, extraRounds, failedWrites] = [0, 0, 0];
  while (examiner.latest.fixable.length > 0 && rounds < MAX_ROUNDS && extraRounds < MAX_EXTRA_ROUNDS) {
    const known = failures.length;
    pacer.begin('repair');
    await pacer.pause();
    const failure = writeRepair(examiner);
    const metBadSector = isMediumError(failure) && failures.length > known;
    failedWrites = metBadSector ? failedWrites + 1 : 0;
    if (failure instanceof LfsError && (!metBadSector || failedWrites === MAX_FAILED_WRITES)) {
      if (failure.code === 'io') throw failure;
      report.failure = failure instanceof VolumeFull ? NO_ROOM : failure.message;
      break;
    }
    report.modified ||= !metBadSector;
    const isPending = examiner.latest.diagnosis.doubts.logs.some((log) => log.isPending);
    if (isPending && !report.warnings.includes(PENDING)) report.warnings.push(PENDING);
    if (metBadSector || examiner.latest.room.isPartial) extraRounds++;
    else rounds++;

    const agreed = new Set(report.list().map(identityOf));
    await checkRepair(examiner, { scrub: metBadSector && options.scrub });
    const { fixable } = examiner.latest;
    const hasNewLoss = fixable.some((problem) => losesSomething(problem) && !agreed.has(identityOf(problem)));
    if (hasNewLoss && !(await agreesTo(options, fixable))) break;
  }
  // The rounds have only moved blocks about. What is mended in bad segments stays unreadable to all who lack the seals.
  if (extraRounds === MAX_EXTRA_ROUNDS && options.seals !== undefined && examiner.latest.room.isPartial)
    report.failure ??= NO_ROOM;
  report.markFixed(examiner.latest.fixable);
}
