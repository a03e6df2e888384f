import { LfsError } from '../base/errors.js';

const DAMAGED = 'the volume is damaged: ';

export function damaged(what: string): LfsError {
  return new LfsError(
    'corrupt',
    DAMAGED + what,
    '`lfs fsck -n` says what is wrong; `lfs extract` copies out what can be read.',
  );
}

/** The message, for a place where it is already clear that there is damage. */
export function damageIn({ message }: LfsError): string {
  return message.replace(DAMAGED, '');
}

export function readOnly(name: string): LfsError {
  return new LfsError(
    'unsupported',
    `${name} is a BSD-LFS volume, and that format is read-only here`,
    'info, dump, ls, cat, extract and fsck -n read it. For anything else, convert it: lfs mkfs NEW.img --from IMAGE',
  );
}
