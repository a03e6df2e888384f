"""Plants rot in sealed segments, where Linux itself does not depend on it: in file data, dead blocks and summaries."""
import dataclasses
import glob
import os

import disk
import linux
from model import BLOCK, PLAN, serial_of

MAX_RUN = 16
# nilfs_cleanerd frees a segment without moving what follows a rotten summary, and no scrub can bring that back.
HITS_SUMMARIES = PLAN["cleaner"] == "lfs"


@dataclasses.dataclass(eq=False)
class Burst:
    segment: int
    sequence: int
    address: int
    original: bytes = dataclasses.field(repr=False)
    # The blocks of files in it.
    serials: set
    has_live_data: bool
    # Until a scrub that mends has run beside it, only the cleaner can have dealt with it.
    has_met_scrub: bool
    # "rotten", "mended" in its place, or "freed" with its segment.
    state: str = "rotten"

    def look_again(self, full_segments):
        start = disk.start_of(self.segment)
        data = self.segment in full_segments and disk.read(self.address, len(self.original) // BLOCK)
        # The sequence number cannot be believed if the rot is in it, but the next log there is at least a lap newer.
        is_reused = self.sequence < (disk.sequence_in(disk.read(start)) or 0) <= disk.newest_sequence()
        if not data or is_reused:
            self.state = "freed"
        elif data == self.original:
            self.state = "mended"


def review(model):
    """Notes what has become of each burst. The cleaner must be held off."""
    full_segments = disk.full_segments()
    for burst in model.bursts:
        if burst.state == "rotten":
            burst.look_again(full_segments)
            if burst.state != "rotten" and burst.has_live_data and not burst.has_met_scrub:
                model.counts["burstsMetByCleaner"] += 1


def sealed_segments():
    """Pairs of a segment and a sequence number. Some may be of segments that have been freed since."""
    names = (os.path.basename(path).removesuffix(".seal") for path in glob.glob("seals/*/*/*.seal"))
    return sorted(tuple(map(int, name.split("-"))) for name in names)


def choose_run(random, address, blocks, owners):
    """The indexes of some consecutive blocks of a segment, or none."""
    snapshots = linux.snapshots()

    def may_rot(index):
        owner = owners[index]
        if isinstance(owner, str):
            return HITS_SUMMARIES or owner == "super root"
        return serial_of(blocks[index]) is not None or not disk.is_needed(address + index, owner, snapshots)

    aims_at_summary = HITS_SUMMARIES and random.random() < 0.15
    first = end = random.choice([at for at, owner in enumerate(owners) if (owner == "summary") == aims_at_summary])
    limit = min(len(blocks), first + random.choice([1, 1, random.randint(2, MAX_RUN), MAX_RUN]))
    while end < limit and may_rot(end):
        end += 1
    return range(first, end)


def spoil(random, block, how):
    if how == "flip":
        # A summary fills only the start of its block.
        at = random.randrange(random.choice([64, 512, BLOCK]))
        # A flip in the low bytes of a sequence number would make the segment look reused to `look_again`.
        at += 4 if 16 <= at < 20 else 0
        return block[:at] + bytes([block[at] ^ 1 << random.randrange(8)]) + block[at + 1 :]
    return bytes(BLOCK) if how == "zeros" else random.randbytes(BLOCK)


def plant_in(model, random, segment, sequence, length, is_scrub_mending):
    start = disk.start_of(segment)
    data = disk.read(start, length)
    blocks = [data[at : at + BLOCK] for at in range(0, len(data), BLOCK)]
    owners = disk.owners_in(data)
    run = choose_run(random, start, blocks, owners)
    how = random.choice(["flip", "flip", "zeros", "noise"])
    original = b"".join(blocks[index] for index in run)
    rotten = b"".join(spoil(random, blocks[index], how) for index in run)
    if rotten == original:
        return
    # What made a block dead must be on the disk, or a power cut would bring the block back into use.
    disk.sync()
    serials = {serial_of(blocks[index]) for index in run} - {None}
    is_live = any(not serials.isdisjoint(file) for tree in model.trees().values() for file in tree.values())
    model.bursts.append(Burst(segment, sequence, start + run[0], original, serials, is_live, is_scrub_mending))
    model.save()
    disk.write(start + run[0], rotten)
    has_summary = any(owners[index] == "summary" for index in run)
    model.counts.update(bursts=1, rottenBlocks=len(run), burstsInLiveData=int(is_live))
    model.counts.update({"burstsInSummaries": int(has_summary), f"burstsInWrap{model.counts['wraps']}": 1})


def plant(model, random, count, is_scrub_mending):
    """Tries `count` segments. With the cleaner held off, one that is full and has its seal's sequence number stays so."""
    sealed = sealed_segments()
    disk.update_superblock()
    with disk.cleaner_held_off():
        review(model)
        lengths, newest = disk.full_segments(), disk.recovery_sequence()
        # A seal mends one run, so a segment gets no second while the first is there.
        taken = {burst.segment for burst in model.bursts if burst.state == "rotten"}
        for segment, sequence in random.sample(sealed, len(sealed)):
            is_eligible = count > 0 and segment in lengths and segment not in taken and sequence < newest
            if is_eligible and disk.sequence_in(disk.read(disk.start_of(segment))) == sequence:
                plant_in(model, random, segment, sequence, lengths[segment], is_scrub_mending)
                count -= 1
