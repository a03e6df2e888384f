"""Makes, mounts and releases snapshots. The writer waits meanwhile, so the model knows what each one holds."""
import subprocess

import disk
import files
import linux
from command import Command, as_json
from linux import DEVICE, MOUNT
from model import PLAN, Broken

MAX_SNAPSHOTS = 3


def lfs(*words):
    command = Command([*PLAN["lfs"], *map(str, words), "--json"]).finish(as_json)
    if command.status != 0:
        raise Broken("a command fails", f"lfs {words}: status {command.status}\n{command.stderr}")
    return command.result


def tool(*words):
    return subprocess.run(list(map(str, words)), capture_output=True, text=True, timeout=PLAN["patience"])


def make(model, random, earlier):
    """`earlier` is a checkpoint and its tree. The cleaner may delete any checkpoint before nilfs-utils has the lock."""
    how = random.choice(["mkcp", "chcp", "chcp", "lfs"])
    cno, tree = earlier if how == "chcp" else (None, model.tree)
    # A checkpoint that is a snapshot already may be a pin, which lfs will release.
    if cno in linux.snapshots():
        return
    model.making = tree
    model.save()
    if how == "lfs":
        cno = lfs("snapshot", "create", MOUNT, f"after-{model.last_serial}")["cno"]
    elif how == "mkcp":
        cno = int(tool("mkcp", "-s", "-p", DEVICE).stdout or 0)
    elif tool("chcp", "ss", DEVICE, cno).returncode != 0:
        cno = None
    disk.sync()
    if cno:
        model.snapshots[cno] = tree
        model.counts["snapshots"] += 1
    model.making = None
    model.save()


def release(model, random, cno):
    files.verify(model, cno)
    if cno in files.mount_points:
        files.unmount(cno)
    model.releasing = cno
    model.save()
    if random.random() < 0.25:
        lfs("snapshot", "delete", MOUNT, cno)
    elif (result := tool("chcp", "cp", DEVICE, cno)).returncode != 0:
        raise Broken("a snapshot cannot be released", result.stderr)
    disk.sync()
    del model.snapshots[cno]
    model.releasing = None
    model.save()


def change(model, random, earlier):
    if len(model.snapshots) >= MAX_SNAPSHOTS:
        return release(model, random, random.choice(list(model.snapshots)))
    make(model, random, earlier)
    # Some stay mounted while the cleaner moves their blocks and scrubs mend them.
    idle = [cno for cno in model.snapshots if cno not in files.mount_points]
    if idle and random.random() < 0.5:
        files.mount(cno := random.choice(idle))
        files.verify(model, cno)


def reconcile(model):
    """The kernel must have the model's snapshots, but for one that a power cut has caught being made or released."""
    if set(linux.snapshots()) - set(model.snapshots):
        # Any command releases the pins that a dead one has left.
        lfs("snapshot", "list", MOUNT)
    actual = set(linux.snapshots())
    if model.releasing not in actual:
        model.snapshots.pop(model.releasing, None)
    if model.making and len(added := actual - set(model.snapshots)) == 1:
        model.snapshots[added.pop()] = model.making
    model.making = model.releasing = None
    if actual != set(model.snapshots):
        raise Broken("snapshots are lost or pins are left", f"{sorted(actual)}, not {sorted(model.snapshots)}")
