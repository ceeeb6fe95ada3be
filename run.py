"""Set up an environment in .venv and run something in it. Needs only Python 3.11 or later.

python run.py          estimate corn by county from the real survey, and write its report
python run.py test     run the tests; further arguments go to pytest
python run.py docs     build the manual into docs/_build
python run.py speed    time the package beside its peers
python run.py check    what CI runs: lint, types, import order, tests, manual, installation
python run.py oldest   run the tests on the oldest dependencies that pyproject.toml allows
python run.py fixture  store this release's fitted models for later releases to load
"""

import hashlib
import os
import subprocess
import sys
import tempfile
import venv
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parent
SCRIPTS = "Scripts" if os.name == "nt" else "bin"
BIN = ROOT / ".venv" / SCRIPTS
PYTEST = ["-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "4", "--dist", "loadgroup"]


def call(*command: object) -> None:
    code = subprocess.run([str(word) for word in command], cwd=ROOT).returncode
    if code:
        sys.exit(code)


def install(*extras: str) -> None:
    """Install the project with these extras, unless that was done for this pyproject.toml."""
    version = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + bytes(ROOT)).hexdigest()[:12]
    stamps = [BIN.parent / f"installed-{extra}-{version}" for extra in ("base", *extras)]
    if all(stamp.exists() for stamp in stamps):
        return
    print("Setting up .venv ...", flush=True)
    if not any(BIN.glob("pip*")):
        venv.create(BIN.parent, with_pip=True)
    project = f".[{','.join(extras)}]" if extras else "."
    call(BIN / "python", "-m", "pip", "install", "-q", "--disable-pip-version-check", "-e", project)
    for stamp in stamps:
        stamp.touch()


def corn() -> None:
    install("report")
    call(BIN / "python", "examples/corn.py", ROOT / "build" / "report")


def test(*arguments: str) -> None:
    install("test")
    call(BIN / "python", *PYTEST, *arguments)


def docs() -> None:
    install("docs")
    call(BIN / "sphinx-build", "-q", "-W", "--keep-going", "docs", "docs/_build")


def speed() -> None:
    install("speed")
    call(BIN / "python", "examples/speed/all.py")


def check_source() -> None:
    call(BIN / "ruff", "check")
    call(BIN / "ruff", "format", "--check")
    call(BIN / "mypy")
    call(BIN / "lint-imports")
    call(BIN / "python", ".ci/check_install.py")


def check() -> None:
    install("test", "docs", "lint")
    # Side by side, as each uses one core. The manual also compiles the kernels for the tests.
    with ThreadPoolExecutor() as pool:
        for job in [pool.submit(check_source), pool.submit(docs)]:
            job.result()
    test()


def on_oldest_dependencies(*arguments: str) -> None:
    install("lint")
    with tempfile.TemporaryDirectory() as folder:
        venv.create(folder)
        python = Path(folder) / SCRIPTS / "python"
        lowest = ["--resolution", "lowest-direct", "--only-binary", ":all:", "--extra", "test"]
        call(BIN / "uv", "pip", "install", "-p", python, *lowest, "-r", "pyproject.toml")
        call(python, *arguments)


def oldest(*arguments: str) -> None:
    on_oldest_dependencies(*PYTEST, *arguments)


def fixture() -> None:
    on_oldest_dependencies("-m", "tests.stored.write_fixture")


if __name__ == "__main__":
    commands = {job.__name__: job for job in (corn, test, docs, speed, check, oldest, fixture)}
    name, *rest = sys.argv[1:] or ["corn"]
    if name not in commands or sys.version_info < (3, 11):
        sys.exit(__doc__)
    commands[name](*rest)
