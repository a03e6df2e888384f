"""What the volume should hold. It is saved on the host before each change, and so outlives a power cut.

Every block that is written has a serial number, from which its bytes follow. A file is a tuple of serial numbers, and a
tree is a dictionary of files by path.
"""
import collections
import json
import os
import pickle
import random
import struct

with open("plan.json") as source:
    PLAN = json.load(source)
BLOCK = 4096
CURRENT = "current"
HEADER = struct.Struct("<8sQ")
NOISE = random.Random(0).randbytes(1 << 20)


def content_of(serial):
    start = serial * 7919 % (len(NOISE) - BLOCK)
    return HEADER.pack(b"lfs-wrap", serial) + NOISE[start : start + BLOCK - HEADER.size]


def serial_of(block):
    """None unless this is a block of the writer's, with no byte changed."""
    _, serial = HEADER.unpack_from(block)
    return serial if block == content_of(serial) else None


def note(kind, **facts):
    with open("events.jsonl", "a") as file:
        print(json.dumps(dict(kind=kind, **facts)), file=file)


class Broken(Exception):
    """A rule of the campaign is broken. The model is of no use after that, so the run ends."""

    def __init__(self, rule, detail=""):
        super().__init__(f"{rule}: {detail}")


class Model:
    def __init__(self):
        self.tree = {}
        self.snapshots = {}
        self.last_serial = 0
        # A power cut may interrupt a batch of edits, the making of a snapshot of some tree, or a release.
        self.next_tree = None
        self.making = None
        self.releasing = None
        # The rot that no scrub has yet had to account for.
        self.bursts = []
        # The blocks that nilfs_cleanerd has copied while they were rotten, and that could not be mended.
        self.lost = set()
        self.counts = collections.Counter()

    @staticmethod
    def load():
        if not os.path.exists("model"):
            return Model()
        with open("model", "rb") as file:
            return pickle.load(file)

    def save(self):
        with open("model.new", "wb") as file:
            file.write(pickle.dumps(self))
        os.rename("model.new", "model")

    def new_blocks(self, count):
        self.last_serial += count
        return tuple(range(self.last_serial - count + 1, self.last_serial + 1))

    def trees(self):
        """By checkpoint. A tree is replaced and never changed, so the result stays true of this moment."""
        return {CURRENT: self.tree, **self.snapshots}

    def rotten(self):
        """The blocks that may be wrong at present."""
        return self.lost.union(*(burst.serials for burst in self.bursts))
