// The master key, wrapped under a password. docs/format.md specifies the file.
import { LfsError } from '../../base/errors.js';
import { encodeName } from '../../base/names.js';
import { KIB, MIB } from '../../base/units.js';
import { nodeCrypto, sha256 } from '../manifest.js';
import { FOLDERS } from '../stores/store.js';
import { decrypt, encrypt, KEY_BYTES, Keys } from './keys.js';

const VERSION = 1;
/** 64 MiB, which a small machine still has. */
const COST = { N: 2 ** 16, r: 8, p: 1 };
/** scrypt takes 128 * N * r bytes, p times over. A store must not be able to ask for any amount. */
const MAX_WORK_BYTES = 1024 * MIB;
export const MAX_KEY_FILE_BYTES = 4 * KIB;
export const KEY_FILE_NAME = /^[0-9a-f]{64}\.[01]$/;

interface Fields {
  id: string;
  N: number;
  r: number;
  p: number;
  salt: string;
  wrapped: string;
}

/** One password gives the same key however a keyboard composes its letters. */
function stretch(password: string, { N, r, p, salt }: Omit<Fields, 'wrapped'>): Buffer {
  const options = { N, r, p, maxmem: 2 * MAX_WORK_BYTES };
  return nodeCrypto().scryptSync(
    encodeName(password.normalize('NFC')),
    Buffer.from(salt, 'base64'),
    KEY_BYTES,
    options,
  );
}

function isPossible({ id, N, r, p, salt, wrapped }: Fields): boolean {
  const areCounts = [N, r, p].every((count) => Number.isInteger(count) && count > 0);
  const isBounded = N > 1 && (N & (N - 1)) === 0 && r >= 8 && 128 * N * r * p <= MAX_WORK_BYTES && N >= 2 * p;
  return areCounts && isBounded && [id, salt, wrapped].every((text) => typeof text === 'string');
}

export class KeyFile {
  private constructor(
    readonly data: Buffer,
    private readonly fields: Fields,
  ) {}

  static make(keys: Keys, password: string): KeyFile {
    if (password === '')
      throw new LfsError('bad-input', 'the password is empty', 'Give a long one, and keep a copy of it.');
    const open = { id: keys.id, ...COST, salt: nodeCrypto().randomBytes(KEY_BYTES).toString('base64') };
    const fields = {
      ...open,
      wrapped: encrypt(stretch(password, open), keys.id, keys.master).toString('base64'),
    };
    const body = `${JSON.stringify(fields)}\n`;
    return new KeyFile(Buffer.from(`lfs-key ${VERSION} ${sha256(body)}\n${body}`), fields);
  }

  /** Undefined if it is damaged, which is so told from a wrong password. */
  static read(data: Buffer, place: string): KeyFile | undefined {
    const [, version, sum, body = ''] = /^lfs-key (\d+) ([0-9a-f]{64})\n(.*)$/s.exec(data.toString()) ?? [];
    if (sum !== sha256(body)) return undefined;
    if (Number(version) !== VERSION)
      throw new LfsError(
        'unsupported',
        `the key in ${place} is in format ${version}, which is newer than this program`,
        'Upgrade lfs.',
      );
    try {
      const fields = JSON.parse(body) as Fields;
      return isPossible(fields) ? new KeyFile(data, fields) : undefined;
    } catch {
      return undefined;
    }
  }

  /** Of the keys in it. */
  get id(): string {
    return this.fields.id;
  }

  /** Each place has it twice, since the whole set depends on it. */
  get names(): string[] {
    return [0, 1].map((copy) => `${FOLDERS.keys}/${sha256(this.data)}.${copy}`);
  }

  unlock(password: string): Keys | undefined {
    const { id, wrapped } = this.fields;
    const master = decrypt(stretch(password, this.fields), id, Buffer.from(wrapped, 'base64'));
    const keys = master && new Keys(master);
    return keys?.id === id ? keys : undefined;
  }
}
