import os
import shutil
import subprocess
import sys

import numpy as np

from sklearn_sae._kernels import jit
from sklearn_sae._kernels.jit import kernel, vector_kernel


def test_plain_kernel_keeps_its_order_of_sums_under_a_vector_kernel():
    @kernel
    def undone(large, small):
        return (large + small) - large

    @vector_kernel
    def caller(values):
        return undone(values[0], values[1])

    assert caller(np.array([1e20, 1.0])) == 0.0
    assert undone.targetoptions["fastmath"] is False


def test_cached_kernel_follows_a_change_in_another_file(tmp_path):
    package = tmp_path / "release"
    package.mkdir()
    shutil.copy(jit.__file__, package)
    header = "from .jit import lean_kernel\n"
    (package / "__init__.py").touch()
    (package / "outer.py").write_text(
        f"{header}from .inner import g\n@lean_kernel()\ndef f():\n    return g()\n"
    )
    program = "from release.outer import f; print(f(), sum(f.stats.cache_hits.values()))"
    settings = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}

    def run_with(value):
        (package / "inner.py").write_text(f"{header}@lean_kernel()\ndef g():\n    return {value}\n")
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, env=settings, text=True).split()

    assert [run_with(1), run_with(2), run_with(2)] == [["1", "0"], ["2", "0"], ["2", "1"]]
