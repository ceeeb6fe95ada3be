"""Run every speed script in this folder, each in a process of its own."""

import subprocess
import sys
from pathlib import Path

failed = []
for script in sorted(Path(__file__).parent.glob("[!_]*.py")):
    if script.name != Path(__file__).name:
        print(f"\n== {script.name}", flush=True)
        if subprocess.run([sys.executable, script]).returncode:
            failed.append(script.name)
if failed:
    sys.exit(f"\nThese scripts failed: {', '.join(failed)}")
