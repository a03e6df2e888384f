import { type DeviceNumber, type FileType, isDevice } from '../../base/file-mode.js';
import { nameLength, splitPath } from '../../base/names.js';
import type { Pacer } from '../../base/pacer.js';
import type { BlockDevice } from '../../device/block-device.js';
import { type TarMember, TarScanner } from './tar-members.js';
import { byName, type FileContent, type SkippedEntry, type TreeEntry, type TreeNode } from '../tree-node.js';

/** A directory that the archive only implies. */
const IMPLIED: TarMember = {
  path: '',
  type: 'dir',
  mode: 0o755,
  uid: 0,
  gid: 0,
  mtimeNs: 0n,
  size: 0,
  target: '',
  device: { major: 0, minor: 0 },
  extents: [],
  hasExtendedAttributes: false,
};

class TarNode implements TreeNode {
  links = 0;
  readonly children?: Map<string, TarNode>;

  constructor(
    readonly id: number,
    readonly type: FileType,
    public member: TarMember,
    private readonly archive: BlockDevice,
  ) {
    if (type === 'dir') this.children = new Map();
  }

  get mode(): number {
    return this.member.mode;
  }

  get uid(): number {
    return this.member.uid;
  }

  get gid(): number {
    return this.member.gid;
  }

  get mtimeNs(): bigint {
    return this.member.mtimeNs;
  }

  get size(): number {
    return this.type === 'symlink' ? nameLength(this.member.target) : this.member.size;
  }

  get device(): DeviceNumber | undefined {
    return isDevice(this.type) ? this.member.device : undefined;
  }

  get mayHaveHoles(): boolean {
    return this.member.extents[0]?.length !== this.size;
  }

  entries(): TreeEntry[] {
    return [...(this.children ?? [])].map(([name, node]) => ({ name, load: () => node })).sort(byName);
  }

  readLink(): string {
    return this.member.target;
  }

  hasExtendedAttributes(): boolean {
    return this.member.hasExtendedAttributes;
  }

  open(): FileContent {
    const { extents } = this.member;
    let first = 0;
    const read = (into: Buffer, start: number): void => {
      if (this.mayHaveHoles) into.fill(0);
      // Reads mostly move forward, so the search resumes where the last one ended.
      while (first > 0 && extents[first]!.offset > start) first--;
      for (let index = first; index < extents.length; index++) {
        const { offset, length, stored } = extents[index]!;
        if (offset >= start + into.length) break;
        const from = Math.max(start, offset);
        const to = Math.min(start + into.length, offset + length);
        if (to > from) this.archive.read(into.subarray(from - start, to - start), stored + from - offset);
        first = index;
      }
    };
    return { extents: () => extents, read, close: () => {} };
  }
}

/** The tree that unpacking the archive would leave: a later member replaces an earlier one. */
export async function indexTar(
  archive: BlockDevice,
  pacer: Pacer,
): Promise<{ root: TreeNode; skipped: SkippedEntry[] }> {
  let nextId = 0;
  const makeNode = (type: FileType, member: TarMember): TarNode =>
    new TarNode(nextId++, type, member, archive);
  const root = makeNode('dir', IMPLIED);

  /** Returns why the member has no place, if it has none. */
  const place = (member: TarMember): string | undefined => {
    const names = splitPath(member.path);
    if (names.includes('..')) return 'its path leads out of the archive';
    const name = names.pop();
    let parent = root;
    for (const step of names) {
      if (!parent.children!.has(step))
        parent.children!.set(step, makeNode('dir', { ...IMPLIED, mtimeNs: member.mtimeNs }));
      parent = parent.children!.get(step)!;
      if (parent.type !== 'dir') return `"${step}" in its path is not a directory`;
    }
    const existing = name === undefined ? root : parent.children!.get(name);
    if (existing?.type === 'dir' && member.type === 'dir') {
      existing.member = member;
      return undefined;
    }
    if (name === undefined || existing?.children?.size)
      return 'the archive also has a directory of this name';
    const node =
      member.type === 'hardlink'
        ? splitPath(member.target).reduce<TarNode | undefined>((at, step) => at?.children?.get(step), root)
        : makeNode(member.type, member);
    if (!node || (member.type === 'hardlink' && node.type === 'dir'))
      return 'it is a hard link to no file in the archive';
    if (existing) existing.links--;
    node.links++;
    parent.children!.set(name, node);
    return undefined;
  };

  const skipped: SkippedEntry[] = [];
  for (const member of new TarScanner(archive).members()) {
    const reason = place(member);
    if (reason) skipped.push({ path: member.path, reason });
    pacer.entries++;
    if (pacer.due) await pacer.pause();
  }
  return { root, skipped };
}
