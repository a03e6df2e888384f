// POSIX ACLs, as Linux stores them in extended attributes and as programs write them.
import { formatXattrValue, type Xattrs } from './xattrs.js';

const Tag = { OWNER: 1, USER: 2, OWNING_GROUP: 4, GROUP: 8, MASK: 16, OTHER: 32 } as const;
const KINDS: Record<number, string> = {
  1: 'user',
  2: 'user',
  4: 'group',
  8: 'group',
  16: 'mask',
  32: 'other',
};
const [VERSION, ENTRY_BYTES, NO_ID] = [2, 8, 0xffffffff];
export const ACCESS_ACL = 'system.posix_acl_access';
export const DEFAULT_ACL = 'system.posix_acl_default';

/** `id` is NaN for a name that could not be looked up. */
export type Acl = { tag: number; rights: number; id: number }[];
export type IdLookup = (kind: 'user' | 'group', name: string) => number | undefined;

const namesSomeone = ({ tag }: Acl[number]): boolean => tag === Tag.USER || tag === Tag.GROUP;

/** The value of Linux's extended attribute: a version, and then the entries. */
export function decodeAcl(data: Buffer | undefined): Acl {
  const acl: Acl = [];
  for (let at = 4; data && at + ENTRY_BYTES <= data.length; at += ENTRY_BYTES)
    acl.push({
      tag: data.readUInt16LE(at),
      rights: data.readUInt16LE(at + 2),
      id: data.readUInt32LE(at + 4),
    });
  return acl;
}

export const accessAclIn = (xattrs: Xattrs): Acl => decodeAcl(xattrs.get(ACCESS_ACL));

/** Undefined if Linux would refuse it. */
export function encodeAcl(acl: Acl): Buffer | undefined {
  const count = (wanted: number): number => acl.filter(({ tag }) => tag === wanted).length;
  const isWhole = [Tag.OWNER, Tag.OWNING_GROUP, Tag.OTHER].every((tag) => count(tag) === 1);
  const isMasked = count(Tag.MASK) === 1 || (count(Tag.MASK) === 0 && !acl.some(namesSomeone));
  if (!isWhole || !isMasked || !acl.every(({ id }) => id <= NO_ID)) return undefined;
  const data = Buffer.alloc(4 + acl.length * ENTRY_BYTES);
  let at = data.writeUInt32LE(VERSION);
  for (const { tag, rights, id } of acl.toSorted((left, right) => left.tag - right.tag || left.id - right.id))
    at = data.writeUInt32LE(id, data.writeUInt16LE(rights, data.writeUInt16LE(tag, at)));
  return data;
}

/** As getfacl and the tar programs write it. Some put a number after a name. Entries marked as default are left out. */
export function parseAcl(text: string, lookUp?: IdLookup): Acl {
  return text.split(/[,\n]/).flatMap((line) => {
    const [, kind, name, letters = '', number] =
      /^\s*([ugmo])[a-z]*:(?:([^:]*):)?([-rwx]{1,3})(?::(\d+))?/.exec(line) ?? [];
    if (!kind) return [];
    const rights = [...'xwr'].reduce((bits, letter, bit) => bits | (+letters.includes(letter) << bit), 0);
    const unnamed = { u: Tag.OWNER, g: Tag.OWNING_GROUP, m: Tag.MASK }[kind] ?? Tag.OTHER;
    if (!name || unnamed >= Tag.MASK) return { tag: unnamed, rights, id: NO_ID };
    const id = number ?? (/^\d+$/.test(name) ? name : lookUp?.(kind === 'u' ? 'user' : 'group', name));
    return { tag: kind === 'u' ? Tag.USER : Tag.GROUP, rights, id: Number(id) };
  });
}

/** With numbers for names, which mean nothing inside an image. */
export function formatAcl(acl: Acl): string {
  const letters = (rights: number): string =>
    [...'rwx'].map((letter, index) => (rights & (4 >> index) ? letter : '-')).join('');
  return acl
    .map((entry) => `${KINDS[entry.tag]}:${namesSomeone(entry) ? entry.id : ''}:${letters(entry.rights)}`)
    .join(',');
}

/** The value of any extended attribute, for people. */
export function describeXattr(name: string, value: Buffer): string {
  return name === ACCESS_ACL || name === DEFAULT_ACL ? formatAcl(decodeAcl(value)) : formatXattrValue(value);
}

/** Whether it says more than a mode can. Linux stores no other as a file's own ACL. */
export const isExtended = (acl: Acl): boolean =>
  acl.some((entry) => namesSomeone(entry) || entry.tag === Tag.MASK);

/** An ACL that names users needs a mask, which setfacl makes as wide as they and the group are. */
export function withMask(acl: Acl): Acl {
  if (!isExtended(acl) || acl.some(({ tag }) => tag === Tag.MASK)) return acl;
  const masked = acl.filter((entry) => namesSomeone(entry) || entry.tag === Tag.OWNING_GROUP);
  return [
    ...acl,
    { tag: Tag.MASK, rights: masked.reduce((bits, { rights }) => bits | rights, 0), id: NO_ID },
  ];
}

/**
 * The mode that gives nobody more than the ACL did. Under an ACL the group's bits show its mask. And whoever it
 * names falls back to the group's or the others' bits without it, so an entry that holds them back narrows those.
 */
export function modeWithoutAcl(mode: number, acl: Acl): number {
  const common = (...tags: number[]): number =>
    acl.reduce((bits, { tag, rights }) => (tags.includes(tag) ? bits & rights : bits), 7);
  const group = common(Tag.OWNING_GROUP, Tag.MASK, Tag.USER);
  const other = acl.some(namesSomeone) ? common(Tag.OTHER, Tag.MASK, Tag.USER, Tag.GROUP) : 7;
  return mode & (~0o77 | (group << 3) | other);
}

/** How far up in a mode each entry shows, if it does. */
function shiftOf(tag: number, acl: Acl): number | undefined {
  const groupBits = acl.some((entry) => entry.tag === Tag.MASK) ? Tag.MASK : Tag.OWNING_GROUP;
  return { [Tag.OWNER]: 6, [groupBits]: 3, [Tag.OTHER]: 0 }[tag];
}

/** The mode as Linux shows it under the ACL. */
export function modeUnderAcl(mode: number, acl: Acl): number {
  return acl.reduce((bits, { tag, rights }) => {
    const shift = shiftOf(tag, acl);
    return shift === undefined ? bits : (bits & ~(7 << shift)) | ((rights & 7) << shift);
  }, mode);
}

/** What chmod does to an ACL. */
export function aclUnderMode(acl: Acl, mode: number): Acl {
  return acl.map((entry) => {
    const shift = shiftOf(entry.tag, acl);
    return shift === undefined ? entry : { ...entry, rights: (mode >> shift) & 7 };
  });
}
