// What a scrub says: the rot and its files, what to do next, and how much of the volume is protected.
import fs from 'node:fs';
import type { LfsError } from '../../lib/base/errors.js';
import { formatRanges, formatSize, plural } from '../../lib/base/units.js';
import { deviceFileOf } from '../../lib/device/host/mounts.js';
import type { RotState } from '../../lib/scrub/examine.js';
import type { RottenFile } from '../../lib/scrub/names.js';
import type { Rot, ScrubOutcome, ScrubResult } from '../../lib/scrub/scrub.js';
import { WriteForbidden } from '../../lib/volume/mounted/mend.js';
import { print } from '../output/output.js';
import { color, escapeName, escapeText, formatDate } from '../output/text.js';

/** The command line, for the commands that the report suggests. */
export interface Asked {
  image: string;
  partition?: number;
  offset?: number;
  seals?: string;
  mend?: boolean;
  'heal-from'?: string[];
}

const OUTCOMES: Record<RotState, [ofBlocks: string, ofFiles: string]> = {
  wrong: ['wrong, and cannot be mended', 'Wrong'],
  doubtful: ['in a damaged log, and no seal tells which are wrong', 'May be wrong'],
  mendable: ['wrong, and can be mended', 'Wrong, but can be mended'],
  mended: ['mended', 'Mended'],
};
/** Of the times at which parts were last read, only the oldest and the newest few get lines of their own. */
const TIMES_SHOWN = 8;

const quote = (word: string): string =>
  /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`;

function commandLine(command: string, image: string, asked: Asked): string {
  const { partition, offset, seals } = asked;
  // The device that is mounted is the volume itself, wherever that lies in IMAGE.
  const placement = image === asked.image ? { partition, offset } : {};
  const flags = [
    ...Object.entries({ ...placement, seals }),
    ...(asked['heal-from'] ?? []).map((copy) => ['heal-from', copy]),
  ];
  const words = flags.flatMap(([name, value]) =>
    value === undefined ? [] : [`--${name}`, quote(String(value))],
  );
  return escapeText(['lfs', command, quote(image), ...words].join(' '));
}

/** A mount point no longer stands for its volume once that is unmounted. */
function unmountedImage({ mount }: ScrubOutcome, { image }: Asked): string {
  return (
    (mount && fs.statSync(image, { throwIfNoEntry: false })?.isDirectory() && deviceFileOf(mount.number)) ||
    image
  );
}

/** The steps that lead up to a command on the unmounted volume, and that command. */
function whenUnmounted(command: string, outcome: ScrubOutcome, asked: Asked): [steps: string, line: string] {
  const image = unmountedImage(outcome, asked);
  if (!outcome.areSealsOnVolume)
    return [outcome.mount ? 'unmount the volume, and run' : 'run', commandLine(command, image, asked)];
  return [
    `copy ${escapeName(asked.seals!)} to a directory COPY off the volume, unmount the volume, and run`,
    commandLine(command, image, { ...asked, seals: 'COPY' }),
  ];
}

const capitalised = (text: string): string => text[0]!.toUpperCase() + text.slice(1);

export function describeMendFailure(failure: LfsError, outcome: ScrubOutcome, asked: Asked): string {
  const advice =
    failure instanceof WriteForbidden
      ? capitalised(whenUnmounted('scrub --mend', outcome, asked).join(': '))
      : failure.hint;
  return `not everything was mended: ${failure.message}. ${advice}`;
}

function describeRot({ blocks, state, isMoved, isNeeded, isOnRecord, isNew, structures }: Rot): string {
  const isOne = blocks.length === 1 && blocks[0]![0] === blocks[0]![1];
  const ranges = blocks.map(([first, last]) => (first === last ? first : `${first}..${last}`)).join(', ');
  const verb = state === 'mended' ? (isOne ? 'was' : 'were') : isOne ? 'is' : 'are';
  const remarks = [
    isMoved && 'A cleaner has moved the rot there.',
    structures.length > 0 && `That concerns ${structures.join(', ')}.`,
    !isNeeded && `No file or snapshot needs ${isOne ? 'it' : 'them'}.`,
    !isNew && (isOnRecord ? 'A repair has this on record.' : 'An earlier scrub has reported this.'),
  ];
  return [`${isOne ? 'Block' : 'Blocks'} ${ranges} ${verb} ${OUTCOMES[state][0]}.`, ...remarks]
    .filter(Boolean)
    .join(' ');
}

function describeFile({ path, isCurrent, checkpoints }: RottenFile): string {
  const snapshots = `${checkpoints.length === 1 ? 'snapshot' : 'snapshots'} ${formatRanges(checkpoints)}`;
  return `  ${escapeName(path)}${checkpoints.length === 0 ? '' : ` (${isCurrent ? 'also' : 'only'} in ${snapshots})`}`;
}

function adviceOn(outcome: ScrubOutcome, asked: Asked): string[] {
  const { rot, faults, unreadableSectors } = outcome.result;
  const open = rot.filter(
    ({ state, isNew, isNeeded }) => (state === 'wrong' || state === 'doubtful') && isNew && isNeeded,
  );
  const fsck = (mode: string): string => {
    const [steps, line] = whenUnmounted(`fsck ${mode}`, outcome, asked);
    return `${steps} \`${line}\``;
  };
  // Replacing files does not rewrite the volume's own structures.
  const lastResort = open.some(({ structures }) => structures.length > 0)
    ? `${fsck('-n --scrub')} to see what a repair would do`
    : `replace those files, or ${fsck('-p --scrub')} to record them as doubtful`;
  return [
    !asked.mend &&
      rot.some(({ state }) => state === 'mendable') &&
      `To mend it: ${commandLine('scrub --mend', asked.image, asked)}`,
    open.length > 0 &&
      `${asked['heal-from'] ? 'If you have another backup set or image, give it with --heal-from' : 'If you have a backup set or an older image, add --mend --heal-from'}. Otherwise ${lastResort}.`,
    rot.some(({ state, isOnRecord, isNeeded }) => state === 'mended' && isOnRecord && isNeeded) &&
      `To end the doubts about what was mended, ${fsck('-p --scrub')}.`,
    faults.length > 0 && `To repair that, ${fsck('-pf')}.`,
    unreadableSectors > 0 &&
      `${plural(unreadableSectors, 'sector')} could not be read. The disk is failing: back it up, and replace it.`,
  ].filter((line) => line !== false);
}

export function printRot(outcome: ScrubOutcome, asked: Asked): void {
  const { rot, faults, files } = outcome.result;
  for (const fault of faults) print(`${escapeText(capitalised(fault))}.`);
  for (const found of rot) print(describeRot(found));
  for (const [state, [, heading]] of Object.entries(OUTCOMES)) {
    const listed = files.filter((file) => file.state === state);
    if (listed.length > 0) print(color.yellow(`${heading} (${listed.length}):`));
    for (const file of listed) print(describeFile(file));
  }
  adviceOn(outcome, asked).forEach(print);
}

function describeReadings(readings: ScrubResult['lastRead']): string[] {
  const dated = readings.filter(({ time }) => time !== null);
  const between = dated.length > TIMES_SHOWN ? dated.splice(1, dated.length - TIMES_SHOWN + 1) : [];
  const lines = dated.map(({ time, bytes }) => `${formatSize(bytes)} on ${formatDate(time!)}`);
  if (between.length > 0) {
    const bytes = between.reduce((sum, reading) => sum + reading.bytes, 0);
    lines.splice(
      1,
      0,
      `${formatSize(bytes)} from ${formatDate(between[0]!.time!)} to ${formatDate(between.at(-1)!.time!)}`,
    );
  }
  return readings[0]?.time === null ? [`${formatSize(readings[0].bytes)} never`, ...lines] : lines;
}

export function printCoverage({ result, interruption }: ScrubOutcome, { image, seals }: Asked): void {
  const { hasNewRot, complete, bytesRead, segmentsRead, segmentsSealed, usedBytes, sealedBytes, rot } =
    result;
  const amount = `${formatSize(bytesRead)} in ${plural(segmentsRead, 'segment')}`;
  const verdict = hasNewRot ? 'found rot' : `found no ${rot.length > 0 ? 'new ' : ''}rot`;
  const end = interruption ? ' before it was stopped' : ' before the time ran out';
  print(`${escapeName(image)}: read ${amount}${complete ? '' : end}, and ${verdict}.`);
  if (result.segmentsCleaned > 0)
    print(
      `A cleaner freed ${plural(result.segmentsCleaned, 'segment')} meanwhile. The next scrub reads what it moved.`,
    );
  const unread = result.rottenSegments.filter((segment) => !rot.some((found) => found.segment === segment));
  if (unread.length > 0)
    print(
      `An earlier scrub left rot in ${unread.length === 1 ? 'segment' : 'segments'} ${formatRanges(unread)}, which this one did not reach.`,
    );
  if (seals === undefined) return;
  const share = Math.floor((1000 * sealedBytes) / Math.max(1, usedBytes)) / 10;
  print(
    `Protected by outside seals: ${formatSize(sealedBytes)} of the ${formatSize(usedBytes)} in use (${share}%), with ${plural(segmentsSealed, 'new seal')}.`,
  );
  describeReadings(result.lastRead).forEach((line, index) =>
    print(`${index === 0 ? 'Last read:' : '          '} ${line}`),
  );
}
