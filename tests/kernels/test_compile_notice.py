import gc
import math
import os
import subprocess
import sys
from pathlib import Path

import numba
import pytest

from sklearn_sae._kernels import jit


@pytest.fixture
def compile_in(monkeypatch):
    monkeypatch.setattr(jit._NOTICE, "quiet_until", -math.inf)
    monkeypatch.setattr(jit.multiprocessing, "parent_process", lambda: None)

    def run(module):
        def double(x):
            return 2 * x

        double.__module__ = module
        assert numba.njit(double)(1) == 2

    return run


def test_only_our_kernels_are_announced_and_once_a_spell(compile_in, caplog, monkeypatch):
    compile_in(__name__)
    assert not caplog.text
    compile_in(jit.__name__)
    monkeypatch.setattr(jit, "_SECONDS_BETWEEN_SPELLS", -1)
    compile_in(jit.__name__)
    assert caplog.text.count("Compiling") == 1
    compile_in(jit.__name__)
    assert caplog.text.count("Compiling") == 2


def test_a_worker_says_nothing(compile_in, caplog, monkeypatch):
    monkeypatch.setattr(jit.multiprocessing, "parent_process", object)
    compile_in(jit.__name__)
    assert not caplog.text


def test_a_cache_that_cannot_be_written_is_named(compile_in, caplog, monkeypatch):
    monkeypatch.setattr(jit._NOTICE, "is_kept", True)
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert jit.kernel(lambda x: x + 1)(1) == 2
    compile_in(jit.__name__)
    assert "NUMBA_CACHE_DIR" in caplog.text


def test_a_program_is_told_on_stderr_in_its_first_run_only(tmp_path):
    program = (
        "import numpy; from sklearn_sae._kernels.linalg import factorise;"
        "print(factorise(numpy.eye(200)))"
    )
    first, second = (
        subprocess.run(
            [sys.executable, "-c", program],
            cwd=Path(jit.__file__).parents[2],
            env={**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)},
            capture_output=True,
            text=True,
        )
        for _ in range(2)
    )
    assert first.stdout == second.stdout == "True\n"
    assert first.stderr.count("Compiling sklearn-sae's kernels") == 1
    assert "Compiling" not in second.stderr


@pytest.mark.parametrize("was_on", [True, False])
def test_compiling_leaves_the_garbage_collector_as_it_was(was_on):
    def fails(x):
        return x.no_such_attribute

    fails.__module__ = jit.__name__
    (gc.enable if was_on else gc.disable)()
    try:
        with pytest.raises(numba.TypingError):
            numba.njit(fails)(1.0)
        assert gc.isenabled() == was_on
    finally:
        gc.enable()
