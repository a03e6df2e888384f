"""Runs one scrub beside the writer, and holds its report against the rot that was planted and what the kernel reads."""
import disk
import files
import linux
import rot
from command import as_json
from job import Job
from model import CURRENT, PLAN, Broken, note

FOUND_ROT = 3
# Only nilfs_cleanerd copies rot, after which the right bytes may be gone.
MAY_LOSE_BLOCKS = PLAN["cleaner"] == "nilfs_cleanerd"


class Scrub(Job):
    def __init__(self, model, mends):
        self.model, self.mends = model, mends
        with disk.cleaner_held_off():
            rot.review(model)
        self.states_before = {burst: burst.state for burst in model.bursts}
        for burst in model.bursts:
            burst.has_met_scrub |= mends
        # The scrub may have seen the volume at any of these moments.
        self.moments = [model.trees()]
        flags = ["--mend"] if mends and PLAN["mends"] else []
        super().__init__(["scrub", linux.MOUNT, "--seals", "seals", *flags, "--json"], as_json)

    def observe(self):
        self.moments.append(self.model.trees())

    def history_of(self, cno, path, serials):
        """Which of `serials` the file had at each moment."""
        return [serials.intersection(trees.get(cno, {}).get(path, ())) for trees in self.moments]

    def broken(self, rule, detail=""):
        return Broken(rule, f"{detail}\nThe scrub's status is {self.status}. {self.unreadable or ''}\n{self.stderr}")

    def judge(self):
        model = self.model
        # The record is for whoever looks into a failure.
        note("scrub", mends=self.mends, status=self.status, stderr=self.stderr, report=self.result, rot=repr(model.bursts))
        if self.killed and self.status < 0:
            model.counts["scrubKills"] += 1
            return
        if self.status not in (0, FOUND_ROT) or self.unreadable:
            raise self.broken("a scrub fails")
        if self.status == FOUND_ROT and not model.bursts and not model.lost:
            raise self.broken("a scrub finds rot where there is none")
        named = {
            (cno, file["path"]): file["state"]
            for file in sorted(self.result["files"], key=lambda file: file["state"] != "mended")
            for cno in file["checkpoints"] + [CURRENT] * file["isCurrent"]
        }
        rotten = model.rotten()
        for cno, path in named:
            if not any(self.history_of(cno, path, rotten)):
                raise self.broken("a scrub names a file that has no rot", f"{path} in {cno}")
        model.counts.update(scrubs=1, filesNamed=len(self.result["files"]))
        if self.mends:
            self.judge_mending(named)

    def due_bursts(self):
        """Those that this scrub must account for. If nilfs_cleanerd has carried one out of its sight, the next must."""
        with disk.cleaner_held_off():
            rot.review(self.model)
        if left := [burst for burst in self.states_before if burst.state == "rotten"]:
            raise self.broken("rot is not mended", left)
        was_overtaken = lambda burst: burst.state == "freed" and self.states_before[burst] == "rotten"
        return [burst for burst in self.states_before if not (MAY_LOSE_BLOCKS and was_overtaken(burst))]

    def judge_mending(self, named):
        model, due, rotten = self.model, self.due_bursts(), self.model.rotten()
        model.bursts = [burst for burst in model.bursts if burst not in due]
        # A block that was mended may have been hit again since.
        pending = set().union(*(burst.serials for burst in model.bursts))
        lost = set()
        for cno, tree in model.trees().items():
            with files.mounted(cno) as top:
                for path in [path for path, file in tree.items() if not rotten.isdisjoint(file)]:
                    wrong = files.wrong_blocks(top + path, tree[path]) - pending
                    if wrong - rotten or (wrong and not MAY_LOSE_BLOCKS):
                        causes = [burst for burst in due if burst.serials & wrong]
                        raise self.broken("a file is wrong after a scrub", f"{path} in {cno}: {wrong}, from {causes}")
                    self.judge_naming(cno, path, named.get((cno, path)), wrong, rotten, pending)
                    lost |= wrong
        model.counts["lostBlocks"] += len(lost - model.lost)
        model.lost = lost

    def judge_naming(self, cno, path, state, wrong, rotten, pending):
        history = self.history_of(cno, path, rotten)
        throughout, ever = set.intersection(*history), set.union(*history)
        if wrong & throughout:
            if state in (None, "mended"):
                raise self.broken("a wrong file is not named as such", f"{path} in {cno}: {wrong}")
            self.model.counts["wrongFilesNamed"] += 1
        elif state in ("wrong", "doubtful") and ever == throughout and ever.isdisjoint(pending):
            raise self.broken("a right file is named as wrong", f"{path} in {cno}")
