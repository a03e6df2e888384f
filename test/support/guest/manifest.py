"""Describes a directory in the form of test/support/manifest.ts, sharing no code with lfs."""
import fcntl
import hashlib
import json
import os
import stat
import struct
import sys

KINDS = dict(zip("-dlpcbs", "file dir symlink fifo char block socket".split()))
FS_IOC_FIEMAP = 0xC020660B
BUFFER = memoryview(bytearray(64 * 4096))
ZEROS = bytes(4096)


def stretches(fd, size):
    """Reading gigabytes of holes takes minutes here, so for a huge file the kernel is asked where they are."""
    if size < 2**30:
        return [(0, size)]
    room = 4096
    request = bytearray(struct.pack("<QQIIII", 0, size, 1, 0, room, 0) + bytes(56 * room))
    fcntl.ioctl(fd, FS_IOC_FIEMAP, request)
    (count,) = struct.unpack_from("<I", request, 20)
    assert count < room
    extents = (struct.unpack_from("<Q8xQ", request, 32 + 56 * index) for index in range(count))
    pages = {page for start, length in extents for page in range(start // 4096, -(-(start + length) // 4096))}
    return [(page * 4096, min(size, page * 4096 + 4096)) for page in sorted(pages)]


def content_hash(path, size):
    """System calls are most of the time that a kernel test takes, so this makes as few as it can."""
    state = hashlib.sha256()
    fd = os.open(path, os.O_RDONLY)
    for start, end in stretches(fd, size):
        for offset in range(start, end, len(BUFFER)):
            chunk = BUFFER[: end - offset]
            assert os.preadv(fd, [chunk], offset) == len(chunk)
            for at in range(0, len(chunk), 4096):
                page = bytes(chunk[at : at + 4096])
                if page != ZEROS[: len(page)]:
                    state.update(struct.pack("<Q", offset + at) + page)
    os.close(fd)
    return state.hexdigest()


def describe(path, top):
    status = os.lstat(path)
    kind = KINDS[stat.filemode(status.st_mode)[0]]
    facts = dict(path=path[len(top):], type=kind, mode="%04o" % (status.st_mode & 0o7777))
    facts.update(uid=status.st_uid, gid=status.st_gid, mtime_ns=str(status.st_mtime_ns))
    if kind == "file":
        facts.update(nlink=status.st_nlink, size=status.st_size, sha256=content_hash(path, status.st_size))
    if kind == "symlink":
        facts.update(target=os.readlink(path))
    if kind in ("char", "block"):
        facts.update(rdev=[os.major(status.st_rdev), os.minor(status.st_rdev)])
    return facts


def give_up(error):
    raise error


# Starting Python takes long here, so one process serves all requests: a directory and a file to write, a line each.
for request in sys.stdin:
    top, target = request.split()
    with open(target, "w") as output:
        for folder, folders, files in os.walk(top, onerror=give_up):
            for name in folders + files:
                print(json.dumps(describe(os.path.join(folder, name), top)), file=output)
    print("done", flush=True)
