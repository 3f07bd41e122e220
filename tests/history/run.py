"""The history checker: `python -m tests.history.run --faults 1000 --operations 1000000`.

App servers on real stores make seeded random reads, loads, sets, deletes and tag invalidations while one fault follows
another, and every read is held against the model. The seed fixes the faults and each lane's choices, not their timing.
"""

import argparse
import random
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from tests.history.faults import Faults
from tests.history.fleet import Fleet
from tests.history.model import LANES_PER_WORKER
from tests.support.central import KINDS

CATCH_UP_S = 30
OVERLAP_SHARE = 0.3


class Verdict(NamedTuple):
    operations: int
    faults: Counter
    violations: list[str]
    signals: Counter


class ViolationError(Exception):
    pass


class Run:
    def __init__(self, fleet, seed, only, say):
        self.fleet, self.model, self.say = fleet, fleet.model, say
        self.rng = random.Random(seed)
        self.faults = Faults(fleet, self.rng, self.audit)
        self.names = only or list(self.faults.all)
        self.done = Counter()

    def operations(self):
        return sum(lane.operations for lane in self.fleet.lanes)

    def every_fault_once(self, overlap):
        for name in self.rng.sample(self.names, len(self.names)):
            names = [name]
            if name in self.faults.of_the_stream and self.faults.of_partitions and self.rng.random() < overlap:
                names.append(self.rng.choice(list(self.faults.of_partitions)))
            self.say(f"{self.operations():,} operations; {' and '.join(names)}")
            self.model.pause += 1
            time.sleep(0.1)
            with ExitStack() as stack:
                for each in names:
                    stack.enter_context(self.faults.all[each]())
                time.sleep(self.rng.choice((0.1, 0.3, 0.5)))
                # A later write to the same row would hide an invalidation that was lost.
                self.model.pause |= 1
            self.done.update(names)
            self.audit()
            if last_step := self.faults.after_audit:
                self.faults.after_audit = None
                last_step()

    def audit(self):
        """With writes paused, wait until every app server has caught up. From then on no old value is excused."""
        self.model.pause |= 1
        self._wait_for(lambda lane: lane.paused == self.model.pause, "is stuck")
        self.model.audit += 1
        self._wait_for(lambda lane: lane.audited == self.model.audit, "still has an old value, or no use of its cache")
        self.model.fleet = self.model.versions

    def _wait_for(self, is_ready, problem):
        deadline = time.monotonic() + CATCH_UP_S
        while late := {
            number // LANES_PER_WORKER for number, lane in enumerate(self.fleet.lanes) if not is_ready(lane)
        }:
            if time.monotonic() > deadline:
                raise ViolationError(f"after {CATCH_UP_S} s, each of the workers {sorted(late)} {problem}")
            time.sleep(0.01)
        if any(lane.violations for lane in self.fleet.lanes):
            raise ViolationError("a worker has logged a violation")


def check(
    folder, seed=1, faults=1, operations=0, only=None, stores=None, gap_s=0.002, central=None, say=lambda line: None
):
    """Each fault comes at least once. The run ends at the first violation."""
    violations = []
    with ExitStack() as stack:
        run = Run(Fleet(folder, stack, seed, gap_s, stores, central), seed, only, say)
        try:
            run.audit()
            while run.done.total() < faults or run.operations() < operations:
                run.every_fault_once(OVERLAP_SHARE if run.done and not only else 0)
        except ViolationError as error:
            violations.append(str(error))
    for log in sorted(folder.glob("*.log")):
        violations += [line for line in log.read_text().splitlines() if line.startswith(("VIOLATION", "Traceback"))]
    return Verdict(run.operations(), run.done, violations, run.faults.signals)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--faults", type=int, default=1000)
    parser.add_argument("--operations", type=int, default=1_000_000)
    parser.add_argument("--only", action="append", metavar="FAULT", help="Inflict only this fault.")
    parser.add_argument("--store", action="append", dest="stores", help="Run only the app server with this store.")
    parser.add_argument("--central", choices=KINDS, help="Add a central cache, and inflict its faults.")
    parser.add_argument("--gap", type=float, default=0.002, dest="gap_s", help="The longest pause between two calls.")
    folder = Path(tempfile.mkdtemp(prefix="rh-history-", dir="/tmp"))
    print(f"Logs are in {folder}, which is removed if all goes well.", file=sys.stderr)
    options = vars(parser.parse_args())
    verdict = check(folder, **options, say=lambda line: print(time.strftime("%H:%M:%S"), line, file=sys.stderr))
    print(f"{verdict.operations:,} operations, {verdict.faults.total():,} faults, {len(verdict.violations)} violations")
    print(*(f"{count:,} {name}" for name, count in sorted(verdict.signals.items())), sep=", ")
    if verdict.violations:
        sys.exit("\n".join(verdict.violations[:20]))
    shutil.rmtree(folder)


if __name__ == "__main__":
    main()
