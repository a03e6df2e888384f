"""Runs inside user-mode Linux: writes the commits of plan.json, and lets nilfs_cleanerd run after each."""
import json
import os
import resource
import signal
import subprocess
import sys
import time

STALL_SECONDS = 2

device, mount = sys.argv[1:]
with open("plan.json") as source:
    plan = json.load(source)
resource.setrlimit(resource.RLIMIT_NOFILE, (65536, 65536))
descriptors = {}


def descriptor(path, flags):
    """System calls are slow here, so each file is opened once."""
    if path not in descriptors:
        descriptors[path] = os.open(path, flags)
    return descriptors[path]


def counter(name):
    return int(os.pread(descriptor(f"/sys/fs/nilfs2/{os.path.basename(device)}/{name}", os.O_RDONLY), 32, 0))


def position():
    """How far the log has come since mkfs, in blocks."""
    return counter("segctor/current_seg_sequence") * segment_blocks + counter("segctor/next_pseg_offset")


def free_segments():
    return os.statvfs(mount).f_bavail // segment_blocks


def let_cleaner_run():
    """It takes no segment that is newer than the last commit, so it can stop short until there is another."""
    os.kill(cleaner, signal.SIGCONT)
    reached, since = position(), time.monotonic()
    while free_segments() < plan["freeSegments"] and time.monotonic() < since + STALL_SECONDS:
        time.sleep(0.003)
        if position() != reached:
            reached, since = position(), time.monotonic()
    os.kill(cleaner, signal.SIGSTOP)


segment_blocks = counter("segments/blocks_per_segment")
subprocess.run(["nilfs_cleanerd", "-c", os.path.abspath("cleanerd.conf"), device, mount], check=True)
cleaner = int(subprocess.check_output(["busybox", "pidof", "nilfs_cleanerd"]).split()[0])
os.kill(cleaner, signal.SIGSTOP)
content = b"\2" * plan["fileBytes"]
steps = []
for paths in plan["commits"]:
    time.clock_settime(time.CLOCK_REALTIME, time.time() + plan["secondsPerCommit"])
    start = position()
    for path in paths:
        os.pwrite(descriptor(mount + path, os.O_WRONLY), content, 0)
    os.fsync(descriptor(mount + paths[-1], os.O_WRONLY))
    committed = position()
    if free_segments() < plan["freeSegments"]:
        let_cleaner_run()
    clean = counter("segments/clean_segments")
    steps.append(dict(byCommit=committed - start, byCleaner=position() - committed, cleanSegments=clean))

os.kill(cleaner, signal.SIGTERM)
os.kill(cleaner, signal.SIGCONT)
while os.path.exists(f"/proc/{cleaner}/fd/0"):
    time.sleep(0.05)
with open("steps.jsonl", "w") as output:
    json.dump(steps, output)
