import { LfsError } from '../base/errors.js';

class Damage extends LfsError {
  what?: string;
}

export function damaged(what: string): LfsError {
  const hint = '`lfs fsck -n` says what is wrong; `lfs extract` copies out what can be read.';
  return Object.assign(new Damage('corrupt', `the volume is damaged: ${what}`, hint), { what });
}

/** The cause, for a place where it is already clear that there is damage. */
export function damageIn(error: LfsError): string {
  return (error instanceof Damage && error.what) || error.message;
}

export function readOnly(name: string): LfsError {
  return new LfsError(
    'unsupported',
    `${name} is a BSD-LFS volume, and that format is read-only here`,
    'info, dump, ls, cat, extract and fsck -n read it. For anything else, convert it: lfs mkfs NEW.img --from IMAGE',
  );
}
