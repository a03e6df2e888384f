// A seeded life for a volume: the steps that Linux is to take, and the tree that they must leave at each sync.
import { DIRECTORY, fileDigest, linkDigest } from '../digest.js';
import { randomFrom } from '../random.js';

const KIB = 1024;
const ROUNDS = 72;
const FILLING_ROUNDS = 8;
/** These write little, so that the last few segments hold several checkpoints. */
const QUIET_ROUNDS = 6;
const SNAPSHOT_ROUNDS = [20, 45, 64];
/** One directory grows to many blocks. */
const CROWDED = '/spool';
const PASSING = '/passing';

class Model {
  /** By path: `{}` for a directory, `{ target }` for a symbolic link, and `{ data }`, which hard links share. */
  nodes = new Map();
  steps = [];
  written = [];
  writtenBytes = 0;
  names = 0;

  constructor(random) {
    this.random = random;
  }

  paths(accept) {
    return [...this.nodes].filter(([path, node]) => accept(node, path)).map(([path]) => path);
  }

  directories() {
    return this.paths((node) => !node.data && !node.target);
  }

  /** The large files are never deleted or replaced, so that their B-trees age. */
  smallFile() {
    return this.random.pick(this.paths(({ data, isLarge }, path) => data && !isLarge && path !== PASSING));
  }

  anyFile() {
    return this.random.chance(0.25) ? this.random.pick(this.paths((node) => node.isLarge)) : this.smallFile();
  }

  freshPath(
    prefix,
    parent = this.random.chance(0.2) ? CROWDED : this.random.pick(['', ...this.directories()]),
  ) {
    return `${parent}/${prefix}${this.names++}${parent === CROWDED ? '-'.padEnd(60, 'x') : ''}`;
  }

  mkdir(path) {
    this.nodes.set(path, {});
    this.steps.push(['mkdir', path]);
  }

  create(path, size, isLarge = false) {
    this.nodes.set(path, { data: Buffer.alloc(0), isLarge });
    this.write(path, 0, size);
  }

  write(path, offset, length) {
    const bytes = this.random.bytes(length);
    const node = this.resize(path, Math.max(this.nodes.get(path).data.length, offset + length));
    bytes.copy(node.data, offset);
    this.steps.push(['write', path, offset, this.writtenBytes, length]);
    this.written.push(bytes);
    this.writtenBytes += length;
  }

  resize(path, size) {
    const node = this.nodes.get(path);
    return Object.assign(node, { data: Buffer.concat([node.data], size), digest: undefined });
  }

  rename(from, to) {
    for (const [path, node] of [...this.nodes]) {
      if (path !== from && !path.startsWith(`${from}/`)) continue;
      this.nodes.delete(path);
      this.nodes.set(to + path.slice(from.length), node);
    }
    this.steps.push(['rename', from, to]);
  }

  unlink(path) {
    this.nodes.delete(path);
    this.steps.push(['unlink', path]);
  }

  tree() {
    const digestOf = ({ data, target }) =>
      data ? fileDigest(data) : target ? linkDigest(target) : DIRECTORY;
    return new Map([...this.nodes].map(([path, node]) => [path, (node.digest ??= digestOf(node))]));
  }
}

function changesTo(model, random) {
  const sizeOf = (path) => model.nodes.get(path).data.length;
  const smallSize = () => (random.chance(0.02) ? 0 : random.scale(100, 40 * KIB));
  const changes = {
    create: () => model.create(model.freshPath('f'), smallSize()),
    unlink: () => model.unlink(model.smallFile()),
    overwrite(path = model.anyFile()) {
      const offset = random.below(sizeOf(path));
      model.write(path, offset, Math.min(sizeOf(path) - offset, random.scale(100, 24 * KIB)));
    },
    append: (path = model.anyFile()) => model.write(path, sizeOf(path), random.scale(100, 8 * KIB)),
    leaveHole: (path = model.smallFile()) => model.write(path, sizeOf(path) + 12 * KIB, KIB),
    truncate(path = model.smallFile()) {
      model.steps.push(['truncate', path, model.resize(path, random.below(sizeOf(path))).data.length]);
    },
    rename: () => model.rename(model.anyFile(), model.freshPath('r')),
    replace(path = model.smallFile(), draft = model.freshPath('t')) {
      model.create(draft, smallSize());
      model.rename(draft, path);
    },
    link(from = model.smallFile(), to = model.freshPath('h')) {
      model.nodes.set(to, model.nodes.get(from));
      model.steps.push(['link', from, to]);
    },
    symlink(target = `.${model.smallFile()}`, path = model.freshPath('s')) {
      model.nodes.set(path, { target });
      model.steps.push(['symlink', path, target]);
    },
    mkdir: () => model.mkdir(model.freshPath('d', random.pick(['', ...model.directories().slice(1)]))),
    moveDirectory(from = random.pick(model.directories().slice(1))) {
      model.rename(
        from,
        model.freshPath('m', random.chance(0.5) ? '' : from.slice(0, from.lastIndexOf('/'))),
      );
    },
  };
  const weights = {
    create: 16,
    unlink: 18,
    overwrite: 24,
    append: 12,
    rename: 8,
    replace: 6,
    link: 2,
    symlink: 2,
  };
  const lots = Object.keys(changes).flatMap((name) => Array(weights[name] ?? 1).fill(changes[name]));
  return { ...changes, any: () => random.pick(lots)() };
}

/**
 * `rounds` each end in a sync, after which the volume holds `tree`. Their writes are ranges of `written`.
 * `nodes` is the newest state with its contents.
 */
export function planLife(seed, volumeBytes) {
  const random = randomFrom(`life ${seed}`);
  const model = new Model(random);
  const changes = changesTo(model, random);
  const repeat = (count, change) => Array.from({ length: count }, () => change());
  const rounds = [];
  model.mkdir(CROWDED);
  for (let round = 0; round < ROUNDS; round++) {
    if (round < FILLING_ROUNDS) {
      repeat(4, changes.mkdir);
      repeat(50, changes.create);
      model.create(model.freshPath('large'), round === 0 ? 1200 * KIB : random.scale(80, 400) * KIB, true);
    } else {
      repeat(round < ROUNDS - QUIET_ROUNDS ? 20 : 6, changes.any);
    }
    // What makes the log go round is a file that lives for one sync.
    if (model.nodes.has(PASSING)) model.unlink(PASSING);
    if (round < ROUNDS - QUIET_ROUNDS && !SNAPSHOT_ROUNDS.includes(round))
      model.create(PASSING, Math.floor(volumeBytes / 80) + round * 97);
    rounds.push({
      steps: model.steps.splice(0),
      isSnapshot: SNAPSHOT_ROUNDS.includes(round),
      tree: model.tree(),
    });
  }
  return { rounds, written: model.written, nodes: model.nodes };
}
