"""Small area estimation as scikit-learn estimators."""

import lazy_loader

from . import base as base
from ._legacy import modules as _old_paths

__version__ = "0.3.0"

# The public names are listed in __init__.pyi, and each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _root_mse(estimates):  # type: ignore[no-untyped-def]
    from .uncertainty.errors import root_mse

    return root_mse(estimates)


base.Predictor._root_mse = _root_mse
_old_paths.install()
