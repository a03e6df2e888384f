// GNU ddrescue's map of what it has rescued.
import fs from 'node:fs';
import { type LfsError, onHost, refusal } from '../base/errors.js';
import { hostPath } from '../base/names.js';
import { MIB } from '../base/units.js';
import type { BlockDevice } from './block-device.js';
import { type ByteRange, Defects } from './defects.js';
import { WindowDevice } from './window-device.js';

/** Some ten million areas. */
const MAX_BYTES = 256 * MIB;
const NUMBER = '(0x[\\da-f]+|\\d+)';
const STATUS_LINE = new RegExp(`^${NUMBER}\\s+[-?*/FG+](\\s+\\d+)?$`, 'i');
const AREA_LINE = new RegExp(`^${NUMBER}\\s+${NUMBER}\\s+([-?*/+])$`, 'i');

/** Numbers are written as in C. */
const numberOf = (text: string): number => (/^0[0-7]+$/.test(text) ? parseInt(text, 8) : Number(text));

function readText(path: string, fail: (what: string) => LfsError): string {
  return onHost(`read ${path}`, () => {
    const stats = fs.statSync(hostPath(path));
    if (stats.size > MAX_BYTES || stats.isBlockDevice() || stats.isCharacterDevice())
      throw fail('is too large for a map');
    const data = fs.readFileSync(hostPath(path));
    return data.toString(data[0] === 0xff && data[1] === 0xfe ? 'utf16le' : 'utf8');
  });
}

/** The parts of a volume that the map does not show as rescued. The volume lies at `start` of the disk. */
function readGaps(path: string, start: number, size: number): ByteRange[] {
  const fail = (what: string): LfsError =>
    refusal(
      'bad-input',
      `${path} ${what}`,
      'Give the map that ddrescue wrote for this image: its third argument.',
    );
  const gaps: ByteRange[] = [];
  const addGap = (from: number, to: number): void => {
    const [offset, end] = [Math.max(0, from - start), Math.min(size, to - start)];
    if (end > offset) gaps.push({ offset, length: end - offset });
  };
  let [reached, rescued, isFirst] = [0, 0, true];
  for (const [index, text] of readText(path, fail)
    .split(/\r\n?|\n/)
    .entries()) {
    const line = text.replace(/#.*/s, '').trim();
    if (line === '') continue;
    const isStatus = isFirst && STATUS_LINE.test(line);
    isFirst = false;
    if (isStatus) continue;
    const [, position = '', length = '', status] = AREA_LINE.exec(line) ?? [];
    const [from, to] = [numberOf(position), numberOf(position) + numberOf(length)];
    if (!status || !Number.isSafeInteger(to))
      throw fail(`has no position, size and status in line ${index + 1}`);
    if (from < reached) throw fail(`goes backwards in line ${index + 1}`);
    reached = to;
    if (status !== '+') continue;
    addGap(rescued, from);
    rescued = to;
  }
  if (rescued === 0) throw fail('shows nothing as rescued');
  addGap(rescued, Infinity);
  return gaps;
}

/** What is known to be wrong with `volume` before it is read. The map is of the whole disk. */
export function defectsOf(volume: BlockDevice, mapfile: string | undefined): Defects {
  const start = volume instanceof WindowDevice ? volume.start : 0;
  return new Defects(mapfile === undefined ? [] : readGaps(mapfile, start, volume.size));
}
