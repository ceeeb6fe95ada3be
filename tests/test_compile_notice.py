import io
import sys

import numba
import pytest

from sklearn_sae._kernels import jit


@pytest.mark.parametrize("is_terminal", [True, False])
def test_compiling_is_announced_once_and_only_in_a_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(jit._NOTICE, "is_given", False)

    def compile_in(module):
        def double(x):
            return 2 * x

        double.__module__ = module
        assert numba.njit(double)(1) == 2

    compile_in(__name__)
    assert not stream.getvalue()
    compile_in(jit.__name__)
    compile_in(jit.__name__)
    assert stream.getvalue().count("Compiling") == is_terminal
