"""Describes a directory in the form of test/support/manifest.ts, sharing no code with lfs."""
import hashlib
import json
import os
import stat
import struct
import sys

KINDS = dict(zip("-dlpcbs", "file dir symlink fifo char block socket".split()))


def content_hash(path):
    state = hashlib.sha256()
    with open(path, "rb") as stream:
        for index, page in enumerate(iter(lambda: stream.read(4096), b"")):
            if page.count(0) != len(page):
                state.update(struct.pack("<Q", index * 4096) + page)
    return state.hexdigest()


def describe(path, top):
    status = os.lstat(path)
    kind = KINDS[stat.filemode(status.st_mode)[0]]
    facts = dict(path=path[len(top):], type=kind, mode="%04o" % (status.st_mode & 0o7777))
    facts.update(uid=status.st_uid, gid=status.st_gid, mtime_ns=str(status.st_mtime_ns))
    if kind == "file":
        facts.update(nlink=status.st_nlink, size=status.st_size, sha256=content_hash(path))
    if kind == "symlink":
        facts.update(target=os.readlink(path))
    if kind in ("char", "block"):
        facts.update(rdev=[os.major(status.st_rdev), os.minor(status.st_rdev)])
    return facts


def give_up(error):
    raise error


for folder, folders, files in os.walk(sys.argv[1], onerror=give_up):
    for name in folders + files:
        print(json.dumps(describe(os.path.join(folder, name), sys.argv[1])))
