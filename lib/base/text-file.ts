import { LfsError } from './errors.js';
import { decodeName } from './names.js';

function decodeText(bytes: Buffer): string {
  // With no byte-order mark, UTF-16 shows in the zero half of its first character.
  const bigEndian = (bytes[0] === 0xfe && bytes[1] === 0xff) || (bytes[0] === 0 && bytes[1] !== 0);
  const littleEndian = (bytes[0] === 0xff && bytes[1] === 0xfe) || (bytes[0] !== 0 && bytes[1] === 0);
  if (!bigEndian && !littleEndian) return decodeName(bytes);
  if (bytes.length % 2 !== 0)
    throw new LfsError(
      'bad-input',
      'the text is UTF-16 but ends in half a character',
      'Save it again, as UTF-8.',
    );
  return (bigEndian ? Buffer.from(bytes).swap16() : bytes).toString('utf16le');
}

/** The lines of a text file, as any editor saves them. */
export function textLines(file: Uint8Array | string): string[] {
  const text = typeof file === 'string' ? file : decodeText(Buffer.from(file));
  // DOS editors end a file with Ctrl-Z.
  return (text.endsWith('\x1a') ? text.slice(0, -1) : text).split(/\r*\n|\r/);
}
