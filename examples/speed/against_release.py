"""Each time and memory figure that the release published, measured for both versions.

Each version has a process of its own, and they take turns, so a slow spell hits both. The
figures of growth are ratios already, and scaling.py holds them to their limit.
"""

import argparse
import subprocess
import time

from _measure import verdict
from _published import JOBS, MEMORY_IS_PUBLISHED
from _release import HERE, TODAY, release, run, start

LIMIT = 1.1


def ask(process, measure):
    print(measure, file=process.stdin, flush=True)
    if not (answer := process.stdout.readline()):
        raise subprocess.CalledProcessError(process.wait(), process.args)
    return float(answer)


def fastest(jobs, seconds):
    """Each job's least answer over turns that last about ``seconds``, after one to warm up."""
    rounds = [[job() for job in jobs]]
    end = time.perf_counter() + seconds
    while len(rounds) < 3 or time.perf_counter() < end:
        rounds.append([job() for job in jobs])
    return [min(times) for times in zip(*rounds, strict=True)]


def show(name, today, released, unit):
    claim = f"{name:22}{today:9.4g} {unit:3} against {released:9.4g} {unit:3}"
    verdict(claim, today / released, at_most=LIMIT)


def compare_job(name, old, clock, seconds):
    script = HERE / "_published.py"
    with start(TODAY, script, name) as ours, start(old, script, name) as theirs:
        jobs = [lambda: ask(ours, clock), lambda: ask(theirs, clock)]
        show(name, *fastest(jobs, seconds), "s")
        if name in MEMORY_IS_PUBLISHED:
            show(name, *(ask(each, "memory") / 2**20 for each in (ours, theirs)), "MiB")


def compare_start(old, seconds):
    def corn(version):
        begun = time.perf_counter()
        run(version, version / "examples" / "corn.py")
        return time.perf_counter() - begun

    show("warm-start", *fastest([lambda: corn(TODAY), lambda: corn(old)], 5 * seconds), "s")


names = [*JOBS, "warm-start"]
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("jobs", nargs="*", help=f"the beginnings of some of: {', '.join(names)}")
parser.add_argument("--cpu", action="store_true", help="use the jobs' CPU time, on a busy machine")
parser.add_argument("--seconds", type=float, default=4, help="how long to repeat each job")
options = parser.parse_args()
for wanted in options.jobs:
    if not any(name.startswith(wanted) for name in names):
        parser.error(f"no job begins with {wanted!r}. There are: {', '.join(names)}")

print("This checkout against the release", flush=True)
with release() as folder:
    for name in names:
        if not name.startswith(tuple(options.jobs) or ""):
            continue
        if name in JOBS:
            compare_job(name, folder, "cpu" if options.cpu else "wall", options.seconds)
        else:
            compare_start(folder, options.seconds)
