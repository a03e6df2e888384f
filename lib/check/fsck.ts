import { attempt, LfsError } from '../base/errors.js';
import { Pacer, type TaskOptions } from '../base/pacer.js';
import type { BlockDevice } from '../device/block-device.js';
import { FileDevice } from '../device/host/file-device.js';
import { MemoryDevice } from '../device/memory-device.js';
import { WindowDevice } from '../device/window-device.js';
import { completedDataSyncs } from '../log/follow.js';
import { isSnapshot } from '../metadata/cpfile.js';
import { locateVolume, type Placement } from '../volume/locate.js';
import {
  hasSyncOfDeletedFile,
  planRecovery,
  type RecoveryReport,
  rollForward,
} from '../volume/write/recovery.js';
import { VolumeFull } from '../volume/write/segment-supply.js';
import { checkMayWrite, VolumeState } from '../volume/state.js';
import { check, checkFoundation, type CheckOptions } from './check.js';
import type { Problem } from './findings.js';
import { repair } from './repair/repair.js';
import { UndoRecorder } from './repair/undo.js';
import type { Diagnosis, Foundation } from './model/diagnosis.js';

export interface FsckOptions extends Placement, TaskOptions, Pick<CheckOptions, 'scrub' | 'onPass'> {
  /**
   * Which fixes to make. They build on each other, so either all are made or none. `safe` agrees if none
   * loses anything, and a function is asked.
   */
  repair?: 'none' | 'safe' | 'all' | ((problems: Problem[]) => boolean | Promise<boolean>);
  /** On a clean volume, stops after the superblocks and the last log if those are sound. */
  quick?: boolean;
  /** A new file in which to save all that the repair overwrites. */
  undoFile?: string;
  /**
   * Repairs a root that is mounted read-only.
   * @internal
   */
  whileMounted?: boolean;
}

export interface FsckResult {
  problems: Problem[];
  /** False if `quick` ended the check early. */
  complete: boolean;
  /** The newest checkpoint, and what it holds, after any repair. */
  checkpoint: number;
  inodes: number | null;
  snapshots: number | null;
  /** What rolling forward did or would do, if the volume was not clean. */
  recovery: RecoveryReport | null;
  /** Files that were still being deleted in the last checkpoint. Any mode that writes frees them. */
  unfinishedDeletes: number;
  /** Whether anything was written. */
  modified: boolean;
  /** Why a repair that was wanted could not be made. */
  failure: string | null;
}

/** A repair is checked, and one that uncovers more is followed by another. */
const MAX_ROUNDS = 4;

interface Recovered {
  device: BlockDevice;
  recovery: RecoveryReport | null;
  /** Why fdatasync blocks cannot be rolled forward. */
  obstacle?: string;
  stopsKernel?: boolean;
}

/** An unclean volume as it would be after recovery, with the device untouched. */
export function recoverInMemory(device: BlockDevice): Recovered {
  const overlay = new MemoryDevice(device);
  const state = attempt(() => VolumeState.load(overlay));
  // Recovery would write both superblocks, and so hide what is wrong with them.
  if (state instanceof LfsError || state.clean || state.lostState) return { device, recovery: null };
  const syncs = completedDataSyncs(state.head.trailing).length > 0;
  const recovered = attempt((): Recovered => {
    const foreseen = { recovery: planRecovery(state), stopsKernel: hasSyncOfDeletedFile(state) };
    rollForward(state);
    return { device: overlay, ...foreseen };
  });
  if (!(recovered instanceof LfsError)) return recovered;
  return { device, recovery: null, obstacle: syncs ? recovered.message : undefined };
}

async function wants({ repair = 'none' }: FsckOptions, problems: Problem[]): Promise<boolean> {
  if (typeof repair === 'function') return repair(problems);
  return repair === 'all' || (repair === 'safe' && problems.every(({ cost }) => cost === null));
}

const fixable = (problems: Problem[]): Problem[] => problems.filter(({ method }) => method !== 'none');

function summarise({
  evidence,
  newest,
  checkpoints,
}: Diagnosis): Pick<FsckResult, 'checkpoint' | 'inodes' | 'snapshots'> {
  return {
    checkpoint: evidence.cno,
    inodes: newest.totals().inodes,
    snapshots: [...checkpoints.values()].filter(isSnapshot).length,
  };
}

async function run(
  device: BlockDevice,
  grow: (size: number) => void,
  options: FsckOptions,
): Promise<Omit<FsckResult, 'unfinishedDeletes'>> {
  const pacer = new Pacer(options);
  const { device: view, recovery, obstacle, stopsKernel } = recoverInMemory(device);
  const found = await checkFoundation(view, pacer, options);
  if (view !== device) await reportSuperblocks(device, found, pacer);
  if (obstacle) found.findings.add('synced-data-lost', obstacle);
  if (stopsKernel)
    found.findings.add(
      'recovery-blocked',
      'the crash left fdatasync blocks of a deleted file, so Linux cannot mount the volume',
    );
  const result = { complete: true, recovery, modified: false, failure: null as string | null };
  if (
    options.quick &&
    !options.scrub &&
    !recovery &&
    found.findings.count === 0 &&
    found.anchor.claimed.every((cno) => cno === found.anchor.claimed[0])
  ) {
    return {
      problems: [],
      checkpoint: found.anchor.claimed[0]!,
      inodes: null,
      snapshots: null,
      ...result,
      complete: false,
    };
  }

  let diagnosis = await check(found, pacer, options);
  const problems = diagnosis.evidence.findings.list();
  let left = fixable(problems);
  const mayWrite = (options.repair ?? 'none') !== 'none';
  if (!mayWrite || (left.length === 0 && !recovery) || (left.length > 0 && !(await wants(options, left))))
    return { problems, ...summarise(diagnosis), ...result };

  checkMayWrite(device, diagnosis.superblock.fields);
  await pacer.settle();
  const again = async (): Promise<Problem[]> => {
    diagnosis = await check(await checkFoundation(device, pacer), pacer);
    return fixable(diagnosis.evidence.findings.list());
  };
  if (recovery) {
    rollForward(VolumeState.load(device));
    if (left.length > 0) left = await again();
  }
  const size = Math.max(diagnosis.superblock.fields.deviceSize, diagnosis.evidence.geometry.totalBytes);
  if (left.some(({ code }) => code === 'truncated')) grow(size);
  for (let round = 0; left.length > 0 && round < MAX_ROUNDS; round++) {
    const failure = attempt(() => repair(device, diagnosis, left));
    if (failure instanceof LfsError) {
      if (failure.code === 'io') throw failure;
      result.failure =
        failure instanceof VolumeFull ? 'there is no free segment to write the repair in' : failure.message;
      break;
    }
    left = await again();
    const known = new Set(problems.map(({ code, message }) => `${code} ${message}`));
    problems.push(...left.filter(({ code, message }) => !known.has(`${code} ${message}`)));
    if (left.some(({ cost }) => cost !== null) && !(await wants(options, left))) break;
  }
  const remaining = new Set(left.map(({ code, message }) => `${code} ${message}`));
  for (const problem of fixable(problems))
    problem.fixed = !remaining.has(`${problem.code} ${problem.message}`);
  return {
    problems,
    ...summarise(diagnosis),
    ...result,
    modified: recovery !== null || problems.some(({ fixed }) => fixed),
  };
}

/** Rolling forward writes both superblocks, so what was wrong with them has to be seen on the device itself. */
async function reportSuperblocks(device: BlockDevice, found: Foundation, pacer: Pacer): Promise<void> {
  const { findings } = await checkFoundation(device, pacer);
  for (const { code, message } of findings.list())
    if (code === 'superblock-damaged') found.findings.add(code, message);
}

/** Checks a volume, and repairs it if asked. It never writes unless `repair` is given. */
export async function fsck(image: string | BlockDevice, options: FsckOptions = {}): Promise<FsckResult> {
  const writable = (options.repair ?? 'none') !== 'none';
  const file =
    typeof image === 'string'
      ? FileDevice.open(image, { writable, whileMounted: options.whileMounted })
      : undefined;
  let disk = file ?? (image as BlockDevice);
  try {
    const volume = locateVolume(disk, { ...options, writable });
    const recorder =
      writable && options.undoFile !== undefined ? new UndoRecorder(disk, options.undoFile) : undefined;
    const isWholeFile = file !== undefined && volume === file && !file.isBlockDevice;
    disk = recorder ?? disk;
    const grow = (size: number): void => {
      recorder?.begin();
      if (isWholeFile) file.resize(size);
    };
    const device =
      volume instanceof WindowDevice && volume !== image
        ? new WindowDevice(disk, volume.start, volume.size, volume.name)
        : disk;
    const result = await run(device, grow, options);
    const problems = result.problems.filter(({ code }) => code !== 'unfinished-delete');
    return { ...result, problems, unfinishedDeletes: result.problems.length - problems.length };
  } finally {
    if (disk !== image) disk.close();
  }
}
