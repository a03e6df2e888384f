import { getSystemErrorMap, getSystemErrorName } from 'node:util';

/** Stable causes that programs may branch on. More may be added. */
export type ErrorCode =
  | 'invalid-argument'
  | 'not-found'
  | 'exists'
  | 'wrong-type'
  | 'not-a-volume'
  | 'unsupported'
  | 'corrupt'
  | 'bad-input'
  | 'busy'
  | 'no-space'
  | 'io'
  | 'cancelled';

/** Every failure that the library expects: the cause in `message`, the next step in `hint`. */
export class LfsError extends Error {
  override readonly name = 'LfsError';

  constructor(
    readonly code: ErrorCode,
    message: string,
    readonly hint?: string,
  ) {
    super(message);
  }

  /**
   * The same kind of error in other words.
   * @internal
   */
  reworded(message: string, hint: string | undefined, code = this.code): LfsError {
    return new (this.constructor as typeof LfsError)(code, message, hint);
  }
}

export function corrupt(what: string): LfsError {
  return new LfsError(
    'corrupt',
    `the volume is damaged: ${what}`,
    '`lfs fsck` says what is wrong and can repair it; `lfs salvage` copies the files out.',
  );
}

export function isSystemError(error: unknown): error is NodeJS.ErrnoException & { errno: number } {
  return error instanceof Error && typeof (error as NodeJS.ErrnoException).errno === 'number';
}

/** An error like those of Node's own system calls, whose numbers are negative. */
export function systemError(errno: number): Error {
  const code = getSystemErrorName(errno);
  return Object.assign(new Error(code), { errno, code });
}

export function hasErrno(error: unknown, ...codes: string[]): boolean {
  return isSystemError(error) && codes.includes(error.code ?? '');
}

/** The cause in plain words, without the system call and path that Node puts in its messages. */
export function reasonOf(error: unknown): string {
  if (isSystemError(error)) return getSystemErrorMap().get(error.errno)?.[1] ?? error.message;
  return error instanceof Error ? error.message : String(error);
}

const HOST_FAILURES: Record<string, [ErrorCode, string]> = {
  ENOENT: ['not-found', 'Check the path.'],
  ENOTDIR: ['not-found', 'Check the path.'],
  EISDIR: ['wrong-type', 'Name a file, not a directory.'],
  EACCES: ['io', 'Check its permissions, or run as a user who has access.'],
  EPERM: ['io', 'Check its permissions, or run as a user who has access.'],
  EROFS: ['io', 'Use a writable location.'],
  ENOSPC: ['no-space', 'Free some space on the host disk and try again.'],
  EDQUOT: ['no-space', 'Free some space on the host disk and try again.'],
  EFBIG: ['no-space', 'The host does not allow a file this large; choose a smaller size or another disk.'],
};

/** Turns a failed system call into an LfsError. Anything else passes through. */
export function hostError(error: unknown, action: string): unknown {
  if (!isSystemError(error)) return error;
  const [code, hint] = HOST_FAILURES[error.code ?? ''] ?? ['io', 'Check the disk and the system log.'];
  return new LfsError(code, `cannot ${action}: ${reasonOf(error)}`, hint);
}

export function onHost<T>(action: string, work: () => T): T {
  try {
    return work();
  } catch (error) {
    throw hostError(error, action);
  }
}

/** Runs `work`, and returns instead of throwing the failures that bad input or a bad disk can cause. */
export function attempt<T>(work: () => T): T | LfsError {
  try {
    return work();
  } catch (error) {
    if (error instanceof LfsError) return error;
    throw error;
  }
}

/** Like `attempt`, where the cause does not matter. */
export function orUndefined<T>(work: () => T): T | undefined {
  const result = attempt(work);
  return result instanceof LfsError ? undefined : result;
}
