// The extended attributes of host files, through the native module.
import { ACCESS_ACL, type Acl, decodeAcl, DEFAULT_ACL } from '../acl.js';
import { hasErrno } from '../errors.js';
import { decodeName, type HostPath, hostPath } from '../names.js';
import { MAX_XATTR_VALUE_BYTES, NO_XATTRS, type Xattrs, xattrsOf } from '../xattrs.js';
import { native, nativePath } from './native.js';

const UNSUPPORTED = ['ENOTSUP', 'ENOSYS'];
let room: Buffer | undefined;

/** What `call` puts in a buffer as large as any value or list of names. Undefined if there is no such thing. */
function fetch(call: (into: Buffer) => number | bigint): Buffer | undefined {
  try {
    room ??= Buffer.alloc(MAX_XATTR_VALUE_BYTES);
    return Buffer.from(room.subarray(0, Number(call(room))));
  } catch (error) {
    if (hasErrno(error, 'ENODATA', ...UNSUPPORTED)) return undefined;
    throw error;
  }
}

export const canUseXattrs = (): boolean => native('llistxattr') !== null;

/** Undefined without the native module. */
export function hasXattrs(file: HostPath | number): boolean | undefined {
  try {
    const size =
      typeof file === 'number'
        ? native('flistxattr')?.(file, null, 0)
        : native('llistxattr')?.(nativePath(file), null, 0);
    return size === undefined ? undefined : size > 0;
  } catch (error) {
    return !hasErrno(error, 'ENOENT', ...UNSUPPORTED);
  }
}

/** Those of a symbolic link are its own. Only root sees the trusted ones. */
export function readXattrs(path: HostPath): Xattrs {
  const file = nativePath(path);
  const list = fetch((into) => native('llistxattr')!(file, into, into.length));
  if (!list?.length) return NO_XATTRS;
  return xattrsOf(
    decodeName(list.subarray(0, -1))
      .split('\0')
      .flatMap((name) => {
        const value = fetch((into) =>
          native('lgetxattr')!(file, nativePath(hostPath(name)), into, into.length),
        );
        return value ? [[name, value] as const] : [];
      }),
  );
}

export function writeXattr(file: HostPath | number, name: string, value: Buffer): void {
  const set = native(typeof file === 'number' ? 'fsetxattr' : 'lsetxattr');
  if (!set) throw new Error('that needs the optional koffi module');
  set(typeof file === 'number' ? file : nativePath(file), nativePath(hostPath(name)), value, value.length, 0);
}

export function removeAcls(path: HostPath): void {
  for (const name of [ACCESS_ACL, DEFAULT_ACL])
    fetch(() => native('lremovexattr')?.(nativePath(path), name) ?? 0);
}

/** Empty if the file has none, and undefined if there is no way to ask. A symbolic link is followed. */
export function readAcl(path: HostPath, name = ACCESS_ACL): Acl | undefined {
  const getxattr = native('getxattr');
  return getxattr
    ? decodeAcl(fetch((into) => getxattr(nativePath(path), name, into, into.length)))
    : undefined;
}
