"""Import plus the corn example in a new process, with no kernel compiled and with all of them.

The versions take turns. Both have their modules' bytecode, as after an installation by pip.
"""

import tempfile
import time
from functools import partial
from pathlib import Path

from _measure import verdict
from _release import TODAY, release, run

BASELINE = "import sklearn.linear_model, pandas"


def seconds(scratch, version, *arguments, is_first=False):
    cache = tempfile.mkdtemp(dir=scratch) if is_first else str(Path(scratch, "kernels"))
    bytecode = {"PYTHONPYCACHEPREFIX": str(Path(scratch, "python")), "PYTHONDONTWRITEBYTECODE": ""}
    start = time.perf_counter()
    run(version, *arguments, NUMBA_CACHE_DIR=cache, **bytecode)
    return time.perf_counter() - start


def fastest(jobs, rounds, **options):
    times = [[job(**options) for job in jobs] for _ in range(rounds)]
    return [min(each) for each in zip(*times, strict=True)]


print("Import and the corn example", flush=True)
with release() as old, tempfile.TemporaryDirectory() as scratch:
    jobs = [
        partial(seconds, scratch, version, source / "examples" / "corn.py")
        for version, source in [(old, old), (TODAY, TODAY), (TODAY, old)]
    ]
    baseline = partial(seconds, scratch, TODAY, "-c", BASELINE)
    old_warm, warm, _, imports = fastest([*jobs, baseline], rounds=6)
    old_first, first, first_of_old_example = fastest(jobs, rounds=2, is_first=True)

print(f"  first run ever: {first:.1f} s; the release's: {old_first:.1f} s")
print(f"  later runs: {warm:.2f} s; the release's: {old_warm:.2f} s; {BASELINE}: {imports:.2f} s")
verdict("first run over the release's", first / old_first, at_most=0.5)
verdict("the same, with the release's own script", first_of_old_example / old_first, at_most=0.5)
verdict("later runs over the release's", warm / old_warm, at_most=1.1)
verdict("later runs over that import", warm / imports, at_most=2)
