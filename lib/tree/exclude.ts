import picomatch from 'picomatch';
import { LfsError } from '../base/errors.js';

/**
 * Globs as rsync reads them: one matches at any depth unless it starts with a slash, and only
 * directories if it ends with one.
 */
export function compileExcludes(
  globs: readonly string[],
): ((path: string, isDirectory: boolean) => boolean) | undefined {
  const rules = globs.map((glob) => {
    const body = glob.replace(/^\.?\/+/, '').replace(/\/+$/, '');
    if (body === '')
      throw new LfsError(
        'invalid-argument',
        `"${glob}" would exclude everything`,
        'Give a name or a glob, such as "*.tmp".',
      );
    const pattern = picomatch.makeRe(/^\.?\//.test(glob) ? body : `**/${body}`, {
      dot: true,
      nonegate: true,
      noextglob: true,
      windows: false,
      flags: 's',
    });
    return { pattern, directoriesOnly: glob.endsWith('/') };
  });
  if (rules.length === 0) return undefined;
  return (path, isDirectory) =>
    rules.some(
      ({ pattern, directoriesOnly }) => (isDirectory || !directoriesOnly) && pattern.test(path.slice(1)),
    );
}
