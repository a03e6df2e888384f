"""The log as it lies on the device, and what the kernel says of its blocks. This shares no code with lfs."""
import contextlib
import ctypes
import mmap
import os
import struct
import time

import linux
from model import BLOCK, PLAN, Broken

SEGMENT_BLOCKS = PLAN["segmentBlocks"]
GET_VINFO, GET_BDESCS, SYNC = 0xC0186E86, 0xC0186E87, 0x80086E8A
SUMMARY = struct.Struct("<8xIH2xQ16xIII")
SUMMARY_MAGIC = 0x1EAFFA11
FINFO = struct.Struct("<Q8xII")
VINFO = struct.Struct("<QQQQ")
BDESC = struct.Struct("<QQQQI4x")
# The checkpoint and the sequence number of the log from which a mount starts its search.
SUPERBLOCK = struct.Struct("<56xQ8xQ")
DAT_INO, FIRST_USER_INO = 3, 11
FOREVER = 2**64 - 1

# Linux writes its logs past the device's cache, so that must be bypassed.
device = os.open(linux.DEVICE, os.O_RDWR | os.O_DIRECT)
linux.libc.sem_open.restype = ctypes.c_void_p
semaphore = ctypes.c_void_p(linux.libc.sem_open(f"/{linux.LOCK}".encode(), os.O_CREAT, 0o700, 1))


@contextlib.contextmanager
def cleaner_held_off():
    deadline = struct.pack("<qq", int(time.time()) + PLAN["patience"], 0)
    if linux.libc.sem_timedwait(semaphore, deadline):
        raise Broken("the cleaner's lock is not given back", os.strerror(ctypes.get_errno()))
    try:
        yield
    finally:
        linux.libc.sem_post(semaphore)


def read(address, count=1):
    with mmap.mmap(-1, count * BLOCK) as aligned:
        os.preadv(device, [aligned], address * BLOCK)
        return aligned[:]


def write(address, data):
    with mmap.mmap(-1, len(data)) as aligned:
        aligned[:] = data
        os.pwrite(device, aligned, address * BLOCK)


def sync():
    """Gives the newest checkpoint, which has every change so far."""
    return struct.unpack("<Q", linux.ask(SYNC, bytes(8)))[0]


def newest_sequence():
    return int(linux.read(f"/sys/fs/nilfs2/{os.path.basename(linux.DEVICE)}/segctor/current_seg_sequence"))


def update_superblock():
    """Linux would do so only every ten seconds, which can be a whole wrap."""
    fd = os.open(linux.MOUNT, os.O_RDONLY)
    linux.libc.syncfs(fd)
    os.close(fd)


def recovery_sequence():
    """After a power cut, Linux verifies the logs from this one on, and drops everything past one that is bad."""
    spare = os.lseek(device, 0, os.SEEK_END) // BLOCK - 1
    return max(SUPERBLOCK.unpack_from(read(0), 1024), SUPERBLOCK.unpack_from(read(spare)))[1]


def full_segments():
    """How many blocks each has, for those that are in use and no longer being written."""
    usages = enumerate(linux.listing(linux.GET_SUINFO, linux.USAGE))
    return {segment: blocks for segment, (_, blocks, flags) in usages if flags == linux.DIRTY_AND_IDLE and blocks}


def start_of(segment):
    """The superblock takes the first block of segment 0."""
    return max(1, segment * SEGMENT_BLOCKS)


def sequence_in(block):
    magic, _, sequence, *_ = SUMMARY.unpack_from(block)
    return sequence if magic == SUMMARY_MAGIC else None


def owners_in(data):
    """For each block of a segment: "summary", "super root", or its inode, its pointer and its level."""
    owners = []
    while len(owners) * BLOCK < len(data):
        first = len(owners)
        magic, header_bytes, _, blocks, finfos, summary_bytes = SUMMARY.unpack_from(data, first * BLOCK)
        if magic != SUMMARY_MAGIC:
            raise Broken("a segment with no known rot lacks a summary", f"at its block {first}")
        offset = first * BLOCK + header_bytes

        def take(size):
            """No record straddles two blocks."""
            nonlocal offset
            offset += size + (-offset % BLOCK if -offset % BLOCK < size else 0)
            return offset - size

        owners += ["summary"] * -(-summary_bytes // BLOCK)
        for _ in range(finfos):
            ino, count, data_count = FINFO.unpack_from(data, take(FINFO.size))
            for index in range(count):
                is_node = index >= data_count
                at = take(16 if is_node == (ino == DAT_INO) else 8)
                level = data[at + 8] if is_node and ino == DAT_INO else int(is_node)
                owners.append((ino, struct.unpack_from("<Q", data, at)[0], level))
        owners += ["super root"] * (first + blocks - len(owners))
    return owners


def look_up(request, item, *fields):
    array = ctypes.create_string_buffer(item.pack(*fields), item.size)
    linux.ask(request, linux.ARGUMENT.pack(ctypes.addressof(array), 1, item.size, 0, 0))
    return item.unpack(array.raw)


def is_needed(address, owner, snapshots):
    """Whether the newest state or a snapshot has this block."""
    ino, pointer, level = owner
    if ino == DAT_INO:
        return look_up(GET_BDESCS, BDESC, ino, address, 0, pointer, level)[2] == address
    try:
        _, start, end, place = look_up(GET_VINFO, VINFO, pointer, 0, 0, 0)
    except FileNotFoundError:
        return False
    return place == address and (end == FOREVER or any(start <= cno < end for cno in snapshots))
