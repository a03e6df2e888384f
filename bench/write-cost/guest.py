"""Runs inside user-mode Linux: writes the commits of plan.json, and lets a cleaner run after each."""
import json
import os
import resource
import signal
import subprocess
import sys
import time

SECTOR_BYTES = 512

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


def traffic():
    """The blocks that the device has read and written since the boot, whoever asked for them."""
    fields = os.pread(descriptor(f"/sys/block/{os.path.basename(device)}/stat", os.O_RDONLY), 256, 0).split()
    return [int(fields[index]) * SECTOR_BYTES / plan["blockBytes"] for index in (2, 6)]


def start_cleaner():
    """Gives its process id. nilfs_cleanerd leaves a daemon behind, and lfs stays in the foreground."""
    if plan["lfs"]:
        return subprocess.Popen([*plan["lfs"], mount], stdout=subprocess.DEVNULL).pid
    subprocess.run(["nilfs_cleanerd", "-c", os.path.abspath("cleanerd.conf"), device, mount], check=True)
    return int(subprocess.check_output(["busybox", "pidof", "nilfs_cleanerd"]).split()[0])


def is_cleaner_alive():
    return os.path.exists(f"/proc/{cleaner}/fd/0")


def let_cleaner_run():
    """nilfs_cleanerd takes no segment that is newer than the last commit, so it can stop short until there is another."""
    os.kill(cleaner, signal.SIGCONT)
    reached, since = position(), time.monotonic()
    while free_segments() < plan["freeSegments"] and time.monotonic() < since + plan["stallSeconds"]:
        time.sleep(0.003)
        if position() != reached:
            reached, since = position(), time.monotonic()
    os.kill(cleaner, signal.SIGSTOP)
    if not is_cleaner_alive():
        sys.exit("The cleaner has ended.")


segment_blocks = counter("segments/blocks_per_segment")
cleaner = start_cleaner()
os.kill(cleaner, signal.SIGSTOP)
content = b"\2" * plan["fileBytes"]
steps = []
for paths in plan["commits"]:
    time.clock_settime(time.CLOCK_REALTIME, time.time() + plan["secondsPerCommit"])
    start, before = position(), traffic()
    for path in paths:
        os.pwrite(descriptor(mount + path, os.O_WRONLY), content, 0)
    os.fsync(descriptor(mount + paths[-1], os.O_WRONLY))
    committed = position()
    if free_segments() < plan["freeSegments"]:
        let_cleaner_run()
    clean = counter("segments/clean_segments")
    read, written = (now - then for now, then in zip(traffic(), before))
    advance = dict(byCommit=committed - start, byCleaner=position() - committed)
    steps.append(dict(**advance, cleanSegments=clean, read=read, written=written))

os.kill(cleaner, signal.SIGTERM)
os.kill(cleaner, signal.SIGCONT)
while is_cleaner_alive():
    time.sleep(0.05)
with open("steps.jsonl", "w") as output:
    json.dump(steps, output)
