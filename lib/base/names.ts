import { isUtf8 } from 'node:buffer';

// A name is bytes. It travels as a string in which each byte that is not part of valid UTF-8 is the lone
// surrogate U+DC00 + byte, so that no name is ever altered and ordinary ones cost nothing.
const ESCAPE_BASE = 0xdc00;
const ESCAPED_BYTE = /([\udc80-\udcff])/u;

export function decodeName(bytes: Buffer, start = 0, end = bytes.length): string {
  const text = bytes.toString('utf8', start, end);
  if (!text.includes('\ufffd')) return text;
  let name = '';
  for (let at = start; at < end;) {
    const lead = bytes[at]!;
    const length = lead < 0xc0 ? 1 : lead < 0xe0 ? 2 : lead < 0xf0 ? 3 : 4;
    const valid = at + length <= end && isUtf8(bytes.subarray(at, at + length));
    name += valid ? bytes.toString('utf8', at, at + length) : String.fromCharCode(ESCAPE_BASE + lead);
    at += valid ? length : 1;
  }
  return name;
}

/** For short text a loop is several times quicker than any of Node's calls. */
function isAscii(text: string): boolean {
  for (let at = 0; at < text.length; at++) if (text.charCodeAt(at) > 0x7f) return false;
  return true;
}

export function hasRawBytes(name: string): boolean {
  // The first test alone is much quicker, and rules out nearly every name.
  return /[\udc80-\udcff]/.test(name) && ESCAPED_BYTE.test(name);
}

export function encodeName(name: string): Buffer {
  if (!hasRawBytes(name)) return Buffer.from(name);
  const parts = name.split(ESCAPED_BYTE);
  return Buffer.concat(
    parts.map((part, index) => (index % 2 ? Buffer.of(part.charCodeAt(0) - ESCAPE_BASE) : Buffer.from(part))),
  );
}

/** Returns how many bytes it took. */
export function writeName(name: string, into: Buffer, offset: number): number {
  if (!isAscii(name)) return encodeName(name).copy(into, offset);
  for (let at = 0; at < name.length; at++) into[offset + at] = name.charCodeAt(at);
  return name.length;
}

export type HostPath = string | Buffer;

/** A path as Node's fs needs it. */
export function hostPath(path: string): HostPath {
  return hasRawBytes(path) ? encodeName(path) : path;
}

export function nameLength(name: string): number {
  return isAscii(name) ? name.length : encodeName(name).length;
}

/** The text before the first NUL of a fixed-size field. */
export function decodePadded(bytes: Buffer): string {
  const end = bytes.indexOf(0);
  return decodeName(bytes, 0, end < 0 ? bytes.length : end);
}

/** Whether `name` is one step of a path, and so cannot lead out of its directory. */
export function isPlainName(name: string): boolean {
  return name !== '' && name !== '.' && name !== '..' && !name.includes('/') && !name.includes('\0');
}

export function splitPath(path: string): string[] {
  return path.split('/').filter((part) => part !== '' && part !== '.');
}

export function joinPath(directory: string, name: string): string {
  return directory === '/' ? `/${name}` : `${directory}/${name}`;
}

export function isDotName(name: string): boolean {
  return name === '.' || name === '..';
}

export const shellQuote = (word: string): string => `'${word.replaceAll("'", "'\\''")}'`;
