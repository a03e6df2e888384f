"""Runs in the guest: takes the steps of life.json on the mounted volume, and cleans it when room is short."""
import json
import mmap
import os
import signal
import subprocess
import sys
import time

device, top = sys.argv[1:]
life = json.load(open("life.json"))
written = os.open("written", os.O_RDONLY)
earlier = os.open("earlier.img", os.O_WRONLY)
disk = os.open(device, os.O_RDONLY | os.O_DIRECT)
segment = mmap.mmap(-1, life["segmentBytes"])


def counter(name):
    with open(f"/sys/fs/nilfs2/{os.path.basename(device)}/{name}") as file:
        return int(file.read())


def write(path, offset, start, length):
    fd = os.open(top + path, os.O_WRONLY | os.O_CREAT, 0o644)
    assert os.pwrite(fd, os.pread(written, length, start), offset) == length
    os.close(fd)


STEPS = dict(
    write=write,
    mkdir=lambda path: os.mkdir(top + path),
    unlink=lambda path: os.unlink(top + path),
    truncate=lambda path, size: os.truncate(top + path, size),
    rename=lambda old, new: os.rename(top + old, top + new),
    link=lambda old, new: os.link(top + old, top + new),
    symlink=lambda path, target: os.symlink(target, top + path),
)


def used_segments():
    return {int(line.split()[0]) for line in subprocess.check_output(["lssu", device]).splitlines()[1:]}


def clean():
    before = used_segments()
    said = subprocess.check_output(["nilfs_cleanerd", "-c", os.path.abspath("cleanerd.conf"), device, top])
    cleaner = int(said.split(b"=")[1])
    deadline = time.monotonic() + 60
    while counter("segments/clean_segments") <= life["cleanUntil"]:
        assert time.monotonic() < deadline, "nilfs_cleanerd makes no room"
        time.sleep(0.02)
    os.kill(cleaner, signal.SIGTERM)
    while os.path.exists(f"/proc/{cleaner}"):
        time.sleep(0.01)
    # What a freed segment holds now is what a lost write would leave there on the next lap.
    for number in before - used_segments():
        os.preadv(disk, [segment], number * len(segment))
        os.pwrite(earlier, segment, number * len(segment))


checkpoints = []
for steps, is_snapshot in life["rounds"]:
    if counter("segments/clean_segments") < life["cleanBelow"]:
        clean()
    # The cleaner takes only segments of an earlier second, and this spares the wait.
    time.clock_settime(time.CLOCK_REALTIME, int(time.time()) + 60)
    for name, *arguments in steps:
        STEPS[name](*arguments)
    os.sync()
    checkpoints.append(counter("checkpoints/last_seg_checkpoint"))
    if is_snapshot:
        subprocess.check_call(["chcp", "ss", device, str(checkpoints[-1])])
os.fsync(earlier)
print(json.dumps(checkpoints))
