import { type Acl, parseAcl, readAcl } from '../../base/host/acl.js';
import { decodeName, hasRawBytes } from '../../base/names.js';
import { runProgram } from '../../base/host/programs.js';
import { atHostPath } from './paths.js';

function unescape(path: string): string {
  const bytes = path.replace(/\\(\\|[0-7]{3})/g, (_, code: string) =>
    code === '\\' ? code : String.fromCharCode(parseInt(code, 8)),
  );
  return decodeName(Buffer.from(bytes, 'latin1'));
}

/** By path, or null if getfacl cannot be run. */
function listAcls(root: string): Map<string, Acl> | null {
  if (hasRawBytes(root)) return null;
  // Recursively, no links followed, only files that have one, numbers and absolute paths.
  const { error, stdout } = runProgram('getfacl', ['-RPsnp', '--', root], {
    stdio: ['ignore', 'pipe', 'ignore'],
    maxBuffer: 2 ** 28,
  });
  if (error) return null;
  const records = stdout.toString('latin1').matchAll(/^# file: (?:\/(?=\/))?([^\n]*)\n(.*?)\n\n/gms);
  return new Map(Array.from(records, ([, path, entries]) => [unescape(path!), parseAcl(entries!)]));
}

/** The ACLs of the files under one host directory. Without the native module, getfacl lists them all at once. */
export class HostAcls {
  private listed?: Map<string, Acl> | null;

  constructor(private readonly root: string) {}

  /** Undefined if there is no way to tell. Only on Linux can an ACL hide in a file's mode. */
  of(path: string): Acl | undefined {
    const acl = process.platform === 'linux' ? atHostPath(path, readAcl) : [];
    if (acl) return acl;
    if (this.listed === undefined) this.listed = listAcls(this.root);
    return this.listed ? (this.listed.get(path) ?? []) : undefined;
  }
}
