"""Plays one boot of the campaign, until the host cuts the power or the log has wrapped often enough."""
import os
import sys
import threading
import time
import traceback
from random import Random

sys.path[:0] = [os.path.dirname(__file__), os.path.join(os.path.dirname(__file__), "../../rounds/guest")]
import disk
import files
import linux
import rot
import snapshots
import writer
from cleaners import CLEANERS
from model import PLAN, Broken, Model, note
from scrubs import Scrub

SEGMENTS = PLAN["segments"]
# Linux refuses writes when 8 segments are left.
FEW_SEGMENTS = 14
# The writer waits for a slow scrub, so that there are sealed segments in every wrap, however busy the host is.
SEGMENTS_PER_SCRUB = SEGMENTS // 3
# Recovery skips sequence numbers, which are no part of a wrap.
SKIPPED_BY_RECOVERY = 2


def copy_kernel_log():
    """Each line goes to the host at once, since a power cut would take the rest."""
    source = os.open("/dev/kmsg", os.O_RDONLY)
    os.lseek(source, 0, os.SEEK_DATA)
    while True:
        note("kernel", boot=PLAN["boot"], line=os.read(source, 8192).decode().split(";", 1)[1].splitlines()[0])


def ask_for_power_cut(delay, awaits_lock):
    time.sleep(delay)
    deadline = time.monotonic() + 5 * PLAN["slowness"]
    while awaits_lock and not linux.lfs_has_lock() and time.monotonic() < deadline:
        time.sleep(0.005)
    open("cut", "w").close()


class Boot:
    def __init__(self):
        self.random = Random(f"{PLAN['seed']} {PLAN['boot']}")
        self.model = Model.load()
        self.scrub = None
        self.scrub_seconds = PLAN["slowness"]
        # The checkpoints of the last few batches, with their trees.
        self.recent = []

    def wraps(self):
        return (disk.newest_sequence() - SKIPPED_BY_RECOVERY * PLAN["boot"]) / SEGMENTS

    def verify_all(self):
        snapshots.reconcile(self.model)
        for cno in self.model.trees():
            files.verify(self.model, cno)
        self.model.save()

    def keep_scrubbing(self):
        """Some scrubs only seal, which leaves the rot for the cleaner to meet."""
        if self.scrub and self.scrub.is_running():
            return
        if self.scrub:
            self.scrub.judge()
            self.model.save()
            self.scrub_seconds = self.scrub_seconds if self.scrub.killed else self.scrub.seconds
        self.scrub, self.scrub_start = Scrub(self.model, mends=self.random.random() < 0.5), disk.newest_sequence()
        if self.is_due("scrubKills", every=1.5):
            self.scrub.kill_soon(self.random, self.scrub_seconds)

    def is_due(self, count, every):
        """Whether an event that should come once in `every` wraps has fallen behind."""
        return self.model.counts[count] + self.random.uniform(0.3, 1) < self.wraps() / every

    def await_room(self):
        deadline = time.monotonic() + PLAN["patience"]
        while linux.clean_segments() < FEW_SEGMENTS:
            if time.monotonic() > deadline:
                raise Broken("the cleaner makes no room", f"{linux.clean_segments()} segments are clean")
            self.cleaner.keep_running()
            time.sleep(0.1 * PLAN["slowness"])
            if PLAN["cleaner"] == "nilfs_cleanerd" and self.random.random() < 0.1:
                # It takes only segments from an earlier second than the last ordinary write.
                os.utime(linux.MOUNT)
                disk.sync()

    def step(self):
        model, random = self.model, self.random
        self.await_room()
        self.recent = [*self.recent[-3:], (writer.write_batch(model, random), model.tree)]
        self.scrub.observe()
        if random.random() < 0.12:
            snapshots.change(model, random, random.choice(self.recent))
            self.scrub.observe()
        if random.random() < 0.3:
            rot.plant(model, random, 3, self.scrub.mends and self.scrub.is_running())
            # The rot may be in the metadata of those checkpoints, so they must not become snapshots.
            self.recent = []
        if self.is_due("cleanerKills", every=1):
            self.cleaner.kill(random)
        self.cleaner.keep_running()
        if disk.newest_sequence() > self.scrub_start + SEGMENTS_PER_SCRUB:
            self.await_scrub()
        # The writer gets its turn too, however quick the scrubs are.
        if disk.newest_sequence() > self.scrub_start + SEGMENTS_PER_SCRUB // 2:
            self.keep_scrubbing()
        model.counts["wraps"] = int(self.wraps())

    def await_scrub(self):
        while self.scrub.is_running():
            time.sleep(0.05 * PLAN["slowness"])

    def finish(self):
        """The first scrub must leave no rot unaccounted for, and so the second may report nothing new."""
        self.await_scrub()
        self.scrub.judge()
        self.cleaner.stop()
        for _ in range(2):
            self.scrub = Scrub(self.model, mends=True)
            self.await_scrub()
            self.scrub.judge()
        self.verify_all()
        if linux.lock_value() != 1:
            raise Broken("the cleaner's lock is not free at the end", linux.lock_value())
        for cno in self.model.snapshots.keys() & files.mount_points.keys():
            files.unmount(cno)
        note("end", **{**self.model.counts, "wraps": self.wraps(), "lastSnapshots": len(self.model.snapshots)})

    def play(self):
        if not self.model.tree:
            writer.fill(self.model, self.random)
        writer.recover(self.model)
        self.verify_all()
        self.cleaner = CLEANERS[PLAN["cleaner"]](self.model)
        self.keep_scrubbing()
        cut_at = (PLAN["boot"] + self.random.uniform(0.55, 0.95)) * PLAN["wrapsPerCut"]
        while self.wraps() < min(cut_at, PLAN["wraps"]):
            self.step()
        if cut_at >= PLAN["wraps"]:
            return self.finish()
        cut = [self.random.uniform(0, 0.5 * PLAN["slowness"]), self.random.random() < 0.5]
        threading.Thread(target=ask_for_power_cut, args=cut, daemon=True).start()
        while True:
            self.step()


threading.Thread(target=copy_kernel_log, daemon=True).start()
try:
    Boot().play()
except Broken as error:
    note("failure", detail=str(error))
    sys.exit(1)
except Exception:
    note("failure", detail=f"the campaign cannot go on: {traceback.format_exc()}")
    sys.exit(1)
