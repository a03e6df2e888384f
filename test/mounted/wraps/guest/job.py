"""A command of lfs that runs beside the writer."""
import threading

from command import Command
from model import PLAN


class Job(Command):
    def __init__(self, words, reader):
        super().__init__([*PLAN["lfs"], *words])
        self.reading = threading.Thread(target=self.finish, args=[reader], daemon=True)
        self.reading.start()
        self.killing = None

    def is_running(self):
        return self.reading.is_alive() or bool(self.killing and self.killing.is_alive())

    def kill_soon(self, random, seconds):
        """Sends SIGKILL within `seconds`, or else just after lfs has next taken the cleaner's lock."""
        if self.killing:
            return
        how, awaits_lock = random.choice(["process", "group"]), random.random() < 0.5
        delay = random.uniform(0, 0.03 * PLAN["slowness"] if awaits_lock else seconds)
        self.killing = threading.Thread(target=self.kill, args=[how, delay, awaits_lock], daemon=True)
        self.killing.start()
