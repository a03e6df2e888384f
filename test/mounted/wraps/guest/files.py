"""Reads files through the kernel, and holds them against the model."""
import contextlib
import ctypes
import os

import linux
from model import BLOCK, CURRENT, Broken, content_of, serial_of

OWN_FILES = {"/.nilfs", "/.lfs-snapshots"}
mount_points = {CURRENT: linux.MOUNT}


def mount(cno):
    point = f"/run/snapshot-{cno}"
    os.makedirs(point, exist_ok=True)
    if linux.libc.mount(linux.DEVICE.encode(), point.encode(), b"nilfs2", linux.MS_RDONLY, b"cp=%d" % cno):
        raise Broken("a snapshot cannot be mounted", f"{cno}: {os.strerror(ctypes.get_errno())}")
    mount_points[cno] = point


def unmount(cno):
    if linux.libc.umount(mount_points.pop(cno).encode()):
        raise OSError(ctypes.get_errno(), f"cannot unmount checkpoint {cno}")


@contextlib.contextmanager
def mounted(cno):
    is_mounted = cno in mount_points
    if not is_mounted:
        mount(cno)
    yield mount_points[cno]
    if not is_mounted:
        unmount(cno)


def paths_under(top):
    paths = {os.path.join(folder, name)[len(top) :] for folder, _, names in os.walk(top) for name in names}
    return paths - OWN_FILES


def serials_in(path):
    """None if there is no such file. A block that is not the writer's is None too."""
    if not os.path.exists(path):
        return None
    data = linux.read(path)
    return tuple(serial_of(data[at : at + BLOCK].ljust(BLOCK)) for at in range(0, len(data), BLOCK))


def wrong_blocks(path, file):
    """It reads what the cache has, which may be stale after a mend, and then the disk, whose rot the cache may hide."""
    expected = b"".join(map(content_of, file))
    fd = os.open(path, os.O_RDONLY)
    cached = os.pread(fd, len(expected) + 1, 0)
    os.posix_fadvise(fd, 0, 0, os.POSIX_FADV_DONTNEED)
    fresh = os.pread(fd, len(expected) + 1, 0)
    os.close(fd)
    wrong = set()
    for data in cached, fresh:
        if len(data) != len(expected):
            raise Broken("a file has the wrong size", f"{path}: {len(data)}, not {len(expected)}")
        if data != expected:
            wrong |= {serial for at, serial in enumerate(file) if data[at * BLOCK : (at + 1) * BLOCK] != content_of(serial)}
    return wrong


def verify(model, cno):
    """Every file of one checkpoint must be right, but for the blocks that are known to be rotten."""
    tree, rotten = model.trees()[cno], model.rotten()
    with mounted(cno) as top:
        if odd := paths_under(top) ^ set(tree):
            raise Broken("files are missing or extra", f"in {cno}: {sorted(odd)}")
        for path, file in tree.items():
            if wrong := wrong_blocks(top + path, file) - rotten:
                raise Broken("a file is wrong", f"{path} in {cno}, blocks {sorted(wrong)}")
    model.counts.update(treesRead=1, filesRead=len(tree))
