// Random edits and snapshots, against a file system held in plain objects.
import { expect, test } from 'vitest';
import { diff, MemoryDevice, mkfs, readFile, rollback, Volume, walk } from '../../lib';
import { audit } from '../support/audit';
import { seededRandom } from '../support/random';

class Refused extends Error {}

function refuseUnless(condition) {
  if (!condition) throw new Refused();
}

class Model {
  root = { type: 'dir', mode: 0o755, children: new Map() };

  place(path) {
    const names = path.split('/').slice(1);
    const name = names.pop();
    const parent = names.reduce((node, step) => node?.children?.get(step), this.root);
    refuseUnless(parent?.type === 'dir');
    return { children: parent.children, name, node: parent.children.get(name) };
  }

  create(path, node) {
    const place = this.place(path);
    refuseUnless(!place.node);
    place.children.set(place.name, node);
  }

  writeFile(path, data) {
    const { node } = this.place(path);
    if (!node) return this.create(path, { type: 'file', mode: 0o644, data });
    refuseUnless(node.type === 'file');
    node.data = data;
  }

  truncate(path, size) {
    const { node } = this.place(path);
    refuseUnless(node?.type === 'file');
    node.data = Buffer.concat([node.data], size);
  }

  mkdir(path) {
    this.create(path, { type: 'dir', mode: 0o755, children: new Map() });
  }

  link(existing, path) {
    const { node } = this.place(existing);
    refuseUnless(node?.type === 'file');
    this.create(path, node);
  }

  remove(path, { recursive }) {
    const { children, name, node } = this.place(path);
    refuseUnless(node && (recursive || !node.children?.size));
    children.delete(name);
  }

  rename(from, to) {
    const [source, target] = [this.place(from), this.place(to)];
    refuseUnless(source.node && !to.startsWith(`${from}/`));
    if (from === to) return;
    refuseUnless(!target.node || (target.node.type === source.node.type && !target.node.children?.size));
    source.children.delete(source.name);
    target.children.set(target.name, source.node);
  }

  setAttributes(path, { mode }) {
    const { node } = this.place(path);
    refuseUnless(node);
    node.mode = mode;
  }
}

const describeFile = (mode, links, data) => `${mode} ${links} ${Buffer.from(data).toString('base64')}`;

function listModel(root) {
  const entries = [];
  const visit = (directory, prefix) =>
    directory.children.forEach(
      (node, name) => (
        entries.push([`${prefix}/${name}`, node]),
        node.children && visit(node, `${prefix}/${name}`)
      ),
    );
  visit(root, '');
  const links = (node) =>
    node.children
      ? 2 + [...node.children.values()].filter((child) => child.children).length
      : entries.filter(([, other]) => other === node).length;
  return Object.fromEntries(
    entries.map(([path, node]) => [path, describeFile(node.mode, links(node), node.data ?? '')]),
  );
}

function listVolume(root) {
  const steps = [...walk(root)].filter(({ kind }) => kind !== 'leave');
  return Object.fromEntries(
    steps.map(({ path, node }) => [
      path,
      describeFile(node.mode, node.links, node.type === 'file' ? readFile(root, path) : ''),
    ]),
  );
}

function randomEdit(random, model) {
  const names = [
    'a',
    'b',
    'c',
    'x'.repeat(250),
    'y'.repeat(250),
    'z'.repeat(250),
    'w'.repeat(255),
    'caf\udce9',
  ];
  const paths = Object.keys(listModel(model.root));
  const old = () => (paths.length > 0 && random.chance(0.9) ? random.pick(paths) : '/a');
  const fresh = () => `${random.chance(0.4) ? '' : old()}/${random.pick(names)}`;
  const size = () =>
    random.pick([0, 1, 1024, 6144, 6145, 70_000]) + (random.chance(0.3) ? random.below(3000) : 0);
  const content = () => random.bytes(size());
  return random.pick([
    () => ['writeFile', fresh(), content()],
    () => ['writeFile', old(), Buffer.concat([Buffer.alloc(size()), content()])],
    () => ['truncate', old(), size()],
    () => ['mkdir', fresh()],
    () => ['mkdir', fresh()],
    () => ['link', old(), fresh()],
    () => ['remove', old(), { recursive: random.chance(0.3) }],
    () => ['rename', old(), random.chance(0.7) ? fresh() : old()],
    () => ['setAttributes', old(), { mode: random.below(0o10000) }],
  ])();
}

/** Every path whose content or mode differs is accounted for by a change to it or by a rename above it. */
function expectDiffExplains(changes, before, after) {
  const plain = (listing, path) => listing[path]?.replace(/ \d+ /, ' ');
  const moves = changes.filter(({ change }) => change === 'renamed');
  const under = (path, top) => path === top || path.startsWith(`${top}/`);
  for (const path of new Set([...Object.keys(before), ...Object.keys(after)])) {
    if (plain(before, path) === plain(after, path)) continue;
    expect(
      changes.some((change) => change.path === path) ||
        moves.some((move) => under(path, move.path) || under(path, move.from)),
      path,
    ).toBe(true);
  }
  for (const { change, path, from } of changes) {
    expect(path === '/' || path in (change === 'removed' ? before : after), `${change} ${path}`).toBe(true);
    if (from) expect(from in before).toBe(true);
  }
}

test.each(Array.from({ length: 12 }, (_, index) => `${process.env.LFS_SEED ?? 'model'}-${index}`))(
  'seed %s',
  async (seed) => {
    const random = seededRandom(seed);
    const device = new MemoryDevice(64 << 20);
    await mkfs(device, {
      blockSize: random.pick([1024, 1024, 4096]),
      blocksPerSegment: 16 + random.below(100),
    });
    const volume = Volume.open(device, { writable: true });
    const model = new Model();
    const states = new Map([[1, structuredClone(model.root)]]);
    const snapshots = new Map();

    for (let round = 0; round < 40; round++) {
      const previous = volume.resolve('latest');
      const earlier = random.pick([...states.keys()]);
      if (random.chance(0.12)) {
        await rollback(volume, earlier);
        model.root = structuredClone(states.get(earlier));
        expect(diff(volume, earlier)).toEqual([]);
      } else {
        const transaction = volume.begin({ spillBytes: random.pick([0, 4096, 2 ** 23]) });
        for (let edits = random.below(25); edits > 0; edits--) {
          const [method, ...args] = randomEdit(random, model);
          try {
            model[method](...args);
          } catch (error) {
            if (!(error instanceof Refused)) throw error;
            expect(() => transaction[method](...args), method).toThrow(/exist|directory|regular file|itself/);
            continue;
          }
          transaction[method](...args);
        }
        if (random.chance(0.15)) {
          transaction.abort();
          model.root = structuredClone(states.get(previous));
        } else {
          if (snapshots.delete(earlier)) transaction.releaseSnapshot(earlier);
          else if (random.chance(0.5))
            transaction.createSnapshot(snapshots.set(earlier, `round-${round}`).get(earlier), earlier);
          else if (earlier !== previous && states.delete(earlier)) transaction.deleteCheckpoint(earlier);
          transaction.commit();
        }
      }
      states.set(volume.resolve('latest'), structuredClone(model.root));
      expect(listVolume(volume.root())).toEqual(listModel(model.root));
      const other = random.pick([...states.keys()]);
      expectDiffExplains(diff(volume, other), listModel(states.get(other)), listModel(model.root));
    }

    expect(volume.checkpoints().map(({ cno }) => cno)).toEqual([...states.keys()]);
    expect(volume.snapshots().map(({ cno, name }) => [cno, name])).toEqual(
      [...snapshots].sort(([a], [b]) => a - b),
    );
    for (const [cno, root] of states) expect(listVolume(volume.root(cno))).toEqual(listModel(root));
    await audit(device);
  },
);
