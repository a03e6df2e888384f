"""The random writer. It writes only whole blocks, since Linux would copy the rot in one of which it changed a part."""
import os

import disk
import files
import linux
from model import BLOCK, Broken, content_of

# The sizes are in blocks. With three snapshots, the files keep about 60% of the volume's usable space live.
COLD_BLOCKS, MAX_COLD_FILE = 1900, 200
HOT_FILES, MAX_HOT_FILE = 30, 24
MAX_WRITE = 24
EDITS_PER_BATCH = 8


def write(path, offset, serials, flush=None):
    os.makedirs(os.path.dirname(linux.MOUNT + path), exist_ok=True)
    fd = os.open(linux.MOUNT + path, os.O_WRONLY | os.O_CREAT, 0o644)
    data = b"".join(map(content_of, serials))
    if os.pwrite(fd, data, offset * BLOCK) != len(data):
        raise Broken("a write is cut short", path)
    if flush:
        flush(fd)
    os.close(fd)


def fill(model, random):
    while sum(map(len, model.tree.values())) < COLD_BLOCKS:
        number = len(model.tree)
        model.tree[f"/cold/{number % 4}/{number}"] = model.new_blocks(int(MAX_COLD_FILE ** random.random()))
    for number in range(HOT_FILES):
        model.tree[f"/hot/{number}"] = model.new_blocks(random.randint(1, MAX_HOT_FILE))
    for path, file in model.tree.items():
        write(path, 0, file)
    disk.sync()


def plan_edit(model, random, tree, path, other):
    """Changes `tree`, and gives a function that does the same to the volume."""
    file, is_hot = tree.get(path, ()), path.startswith("/hot")
    kind = random.choice(["write"] * 7 + ["rename", "delete", "truncate"]) if file and is_hot else "write"
    if kind == "rename":
        tree[other] = tree.pop(path)
        return lambda: os.rename(linux.MOUNT + path, linux.MOUNT + other)
    if kind == "delete":
        del tree[path]
        return lambda: os.unlink(linux.MOUNT + path)
    if kind == "truncate":
        kept = tree[path] = file[: random.randint(1, len(file))]
        return lambda: os.truncate(linux.MOUNT + path, len(kept) * BLOCK)
    limit = MAX_HOT_FILE if is_hot else len(file)
    offset = random.randrange(min(len(file) + 1, limit))
    serials = model.new_blocks(random.randint(1, min(MAX_WRITE, limit - offset)))
    tree[path] = file[:offset] + serials + file[offset + len(serials) :]
    flush = random.choice([os.fsync, os.fdatasync, os.fdatasync] + [None] * 17)
    return lambda: write(path, offset, serials, flush)


def write_batch(model, random):
    """No two edits touch one path, so a power cut leaves each block old or new. Gives the checkpoint that has them all."""
    tree = dict(model.tree)
    hot = [f"/hot/{number}" for number in random.sample(range(HOT_FILES), 2 * EDITS_PER_BATCH)]
    paths, others = hot[:EDITS_PER_BATCH], hot[EDITS_PER_BATCH:]
    paths[0] = random.choice([path for path in tree if path.startswith("/cold")])
    edits = [plan_edit(model, random, tree, path, other) for path, other in zip(paths, others)]
    model.next_tree = tree
    model.save()
    for edit in edits:
        edit()
    cno = disk.sync()
    model.tree, model.next_tree = tree, None
    model.counts["edits"] += len(edits)
    model.save()
    return cno


def surviving_file(model, path):
    """What a power cut has left of a file that was being edited, or None if it is gone."""
    versions = [tree.get(path) for tree in (model.tree, model.next_tree)]
    found = files.serials_in(linux.MOUNT + path)
    if found is None and None in versions:
        return None
    sizes = [len(version or ()) for version in versions]
    if found is None or not min(sizes) <= len(found) <= max(sizes):
        raise Broken("a power cut has cost a file its size", f"{path}: {found}, not {versions}")
    rotten, file = model.rotten(), []
    for at, serial in enumerate(found):
        choices = [version[at] for version in versions if at < len(version or ())]
        matches = [each for each in choices if each == serial or (serial is None and each in rotten)]
        if not matches:
            raise Broken("after a power cut, a block is neither old nor new", f"{path}: {found}, not {versions}")
        file.append(matches[0])
    return tuple(file)


def recover(model):
    """Has the model follow whichever edits of the last batch have survived."""
    if model.next_tree is None:
        return
    changed = [path for path in {*model.tree, *model.next_tree} if model.tree.get(path) != model.next_tree.get(path)]
    tree = {**model.tree, **{path: surviving_file(model, path) for path in changed}}
    model.tree, model.next_tree = {path: file for path, file in tree.items() if file is not None}, None
