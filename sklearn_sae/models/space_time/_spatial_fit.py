"""What release 0.1.0 stored inside ``SpatialFayHerriot``, which reads its fit from these."""

from scipy import sparse

from ..._arrays import IntArray


class Graph:
    """Spatial weights, with the domains in the order of ``position``."""

    weights: sparse.csr_array
    position: IntArray


class Factor:
    """Never read."""


class SpatialFit:
    """Never read."""


class SpatialLikelihood:
    """Never read."""
