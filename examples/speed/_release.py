"""Run code against the released package as well as against this checkout.

The release comes from the git history. To use a copy that is already unpacked, whose kernels
stay compiled from one run to the next, name its folder in ``SKLEARN_SAE_RELEASE``.
"""

import io
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

COMMIT = "b1012a1"
HERE = Path(__file__).resolve().parent
TODAY = HERE.parents[1]


@contextmanager
def release() -> Iterator[Path]:
    """The folder of the release's files. Where there are none, the script ends and says why."""
    if given := os.environ.get("SKLEARN_SAE_RELEASE"):
        if not Path(given, "sklearn_sae").is_dir():
            sys.exit(f"SKLEARN_SAE_RELEASE is {given}, which has no folder sklearn_sae.")
        yield Path(given).resolve()
        return
    try:
        command = ["git", "archive", "--format=zip", COMMIT]
        archive = subprocess.run(command, cwd=TODAY, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"  the release is commit {COMMIT}, which git does not find here: skipped")
        sys.exit()
    with tempfile.TemporaryDirectory() as folder:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        yield Path(folder).resolve()


def start(version: Path, *arguments: object, **variables: str) -> subprocess.Popen[str]:
    """Start Python with the package in the folder ``version``, and pipes to talk to it.

    ``arguments`` are Python's own: a script, or ``"-c"`` and a snippet. Either can import this
    folder's helpers. ``variables`` are added to the environment.
    """
    path = os.pathsep.join([str(version), str(HERE)])
    return subprocess.Popen(
        # -P keeps the working directory, which may hold another version, off the path.
        [sys.executable, "-P", *map(str, arguments)],
        env={**os.environ, "PYTHONPATH": path, **variables},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def run(version: Path, *arguments: object, **variables: str) -> str:
    """Like ``start``, but wait for the end and give what was printed."""
    with start(version, *arguments, **variables) as process:
        printed, _ = process.communicate()
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args, printed)
    return printed
