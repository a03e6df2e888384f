"""The two cleaners. Each keeps a fifth of the volume free, and protects no checkpoint."""
import signal
import subprocess
import time

import disk
import linux
from command import send
from job import Job
from model import PLAN, Broken, note

# The stock settings, less the pauses and the protection period.
SETTINGS = """protection_period 0
min_clean_segments 20%
max_clean_segments 20%
cleaning_interval 0.05
mc_cleaning_interval 0.05
clean_check_interval 0.2
retry_interval 0.2
use_set_suinfo
log_priority err
"""


class Lfs:
    def __init__(self, model):
        self.model = model
        self.start()

    def start(self):
        words = ["clean", linux.MOUNT, "--watch", "--target", "20%", "--protect", "0"]
        self.job = Job([*words, *(["--seals", "seals"] if PLAN["mends"] else [])], lambda stream: stream.read())
        self.job.watchdog.cancel()

    def kill(self, random):
        self.job.kill_soon(random, 1)

    def keep_running(self):
        if self.job.is_running():
            return
        if not self.job.killed:
            raise Broken("the cleaner has ended", f"status {self.job.status}\n{self.job.stderr}")
        self.expect_no_complaint()
        self.model.counts["cleanerKills"] += 1
        self.start()

    def expect_no_complaint(self):
        """All the rot can be mended, so the cleaner has no cause to leave a segment."""
        note("cleaner", status=self.job.status, stderr=self.job.stderr)
        if PLAN["mends"] and ("left alone" in self.job.stderr or "error:" in self.job.stderr):
            raise Broken("the cleaner complains", self.job.stderr)

    def stop(self):
        self.job.process.terminate()
        self.job.reading.join(PLAN["patience"])
        if self.job.reading.is_alive():
            raise Broken("the cleaner does not end at SIGTERM")
        self.expect_no_complaint()


class Cleanerd:
    def __init__(self, model):
        self.model = model
        with open("/run/cleanerd.conf", "w") as file:
            file.write(SETTINGS)
        self.start()

    def start(self):
        words = ["nilfs_cleanerd", "-c", "/run/cleanerd.conf", linux.DEVICE, linux.MOUNT]
        self.pid = int(subprocess.check_output(words).removeprefix(b"NILFS_CLEANERD_PID="))

    def is_running(self):
        return bool(linux.read(f"/proc/{self.pid}/cmdline"))

    def kill(self, random):
        self.stop()
        self.model.counts["cleanerKills"] += 1
        self.start()

    def keep_running(self):
        if not self.is_running():
            raise Broken("the cleaner has ended")

    def stop(self):
        """If it died with its lock, nothing would release that."""
        with disk.cleaner_held_off():
            send(self.pid, signal.SIGKILL)
            while self.is_running():
                time.sleep(0.02)


CLEANERS = {"lfs": Lfs, "nilfs_cleanerd": Cleanerd}
