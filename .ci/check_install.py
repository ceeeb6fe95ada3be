"""Install the last commit into a clean environment, with no extra, and run the corn example.

Once from a wheel built from the source archive, and once from a git URL with nowhere to write.
Then, with its extra, the wheel must write a report, which needs the templates.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
UV = [sys.executable, "-m", "uv", "-q"]


def run_corn(python: Path, folder: Path, *arguments: Path, **environment: str) -> str:
    done = subprocess.run(
        [python, folder / "corn.py", *arguments],
        cwd=folder,
        env={**os.environ, **environment},
        capture_output=True,
        text=True,
    )
    if done.returncode or "Sum of the county totals" not in done.stdout:
        sys.exit(f"The corn example failed:\n{done.stdout}\n{done.stderr}")
    return done.stdout


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    python = folder / "env" / ("Scripts" if os.name == "nt" else "bin") / "python"
    install = [*UV, "pip", "install", "-p", python, "--reinstall-package", "sklearn-sae"]
    shutil.copy(ROOT / "examples" / "corn.py", folder)
    subprocess.run([*UV, "venv", "-p", sys.executable, folder / "env"], check=True)
    subprocess.run([*UV, "build", "-o", folder, ROOT], check=True)
    subprocess.run([*install, *folder.glob("*.whl")], check=True)
    from_wheel = run_corn(python, folder)

    subprocess.run([*install, f"git+{ROOT.as_uri()}"], check=True)
    # Permissions do not stop root, so a file also stands where each cache directory would go.
    package = next(folder.glob("env/**/site-packages/sklearn_sae"))
    for directory in [package, *package.glob("[!.]*/")]:
        if directory.is_dir() and directory.name != "__pycache__":
            shutil.rmtree(directory / "__pycache__", ignore_errors=True)
            (directory / "__pycache__").touch(0o444)
    nowhere = str(folder / "corn.py" / "home")
    from_git = run_corn(python, folder, HOME=nowhere, XDG_CACHE_HOME=nowhere, NUMBA_CACHE_DIR="")
    if from_git != from_wheel or any(package.rglob("*.nbi")):
        sys.exit("The read-only installation gave other numbers, or wrote a cache.")

    shutil.rmtree(package)  # uv cannot uninstall past the files that stand in for caches
    subprocess.run([*install, f"{next(folder.glob('*.whl'))}[report]"], check=True)
    run_corn(python, folder, folder / "report")
    if "Hardin" not in (folder / "report" / "corn.html").read_text("utf-8"):
        sys.exit("The report from the wheel lacks its estimates.")
print("The corn example runs from a wheel, with its report, and from a read-only git install.")
