// POSIX ACLs, as far as dropping one safely needs them.
import { hasErrno } from '../errors.js';
import type { HostPath } from '../names.js';
import { native, nativePath } from './native.js';

const Tag = { USER: 2, OWNING_GROUP: 4, GROUP: 8, MASK: 16, OTHER: 32 } as const;
const ENTRY_BYTES = 8;
export const ACCESS_ACL = 'system.posix_acl_access';

export type Acl = { tag: number; rights: number }[];

/** The value of Linux's extended attribute: a version, and then the entries. */
export function decodeAcl(data: Buffer): Acl {
  const acl: Acl = [];
  for (let at = 4; at + ENTRY_BYTES <= data.length; at += ENTRY_BYTES)
    acl.push({ tag: data.readUInt16LE(at), rights: data.readUInt16LE(at + 2) });
  return acl;
}

/** As getfacl and the tar programs write it. The owner's entry and default entries are left out. */
export function parseAcl(text: string): Acl {
  return text.split(/[,\n]/).flatMap((line) => {
    const [, kind, name, letters = ''] = /^\s*([ugmo])[a-z]*:(?:([^:]*):)?([-rwx]{1,3})/.exec(line) ?? [];
    if (!kind || (kind === 'u' && !name)) return [];
    const tag = { u: Tag.USER, g: name ? Tag.GROUP : Tag.OWNING_GROUP, m: Tag.MASK }[kind] ?? Tag.OTHER;
    return {
      tag,
      rights: [...'xwr'].reduce((bits, letter, bit) => bits | (+letters.includes(letter) << bit), 0),
    };
  });
}

/**
 * The mode that gives nobody more than the ACL did. Under an ACL the group's bits show its mask. And whoever it
 * names falls back to the group's or the others' bits without it, so an entry that holds them back narrows those.
 */
export function modeWithoutAcl(mode: number, acl: Acl): number {
  const common = (...tags: number[]): number =>
    acl.reduce((bits, { tag, rights }) => (tags.includes(tag) ? bits & rights : bits), 7);
  const namesAnyone = acl.some(({ tag }) => tag === Tag.USER || tag === Tag.GROUP);
  const group = common(Tag.OWNING_GROUP, Tag.MASK, Tag.USER);
  const other = namesAnyone ? common(Tag.OTHER, Tag.MASK, Tag.USER, Tag.GROUP) : 7;
  return mode & (~0o77 | (group << 3) | other);
}

/** The most that an extended attribute can hold. */
let room: Buffer | undefined;

/** Empty if the file has none, and undefined if there is no way to ask. A symbolic link is followed. */
export function readAcl(path: HostPath, name = ACCESS_ACL): Acl | undefined {
  const getxattr = native('getxattr');
  if (!getxattr) return undefined;
  try {
    room ??= Buffer.alloc(64 * 1024);
    return decodeAcl(room.subarray(0, Number(getxattr(nativePath(path), name, room, room.length))));
  } catch (error) {
    if (hasErrno(error, 'ENODATA', 'ENOTSUP')) return [];
    throw error;
  }
}
