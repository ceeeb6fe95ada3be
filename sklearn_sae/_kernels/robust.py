"""The robust nested-error fit. The units of domain ``d`` are ``starts[d]:starts[d + 1]``."""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import kernel
from .roots import narrow, next_point


@kernel
def reweighted_equations(
    Z: FloatArray,
    residuals: FloatArray,
    weights: FloatArray,
    starts: IntArray,
    shrunk: FloatArray,
    limit: float,
) -> tuple[FloatArray, FloatArray]:
    """The sums of ``v z'`` and ``v r``, for ``v = w psi(r) / r (z - shrunk)`` with r clipped at
    ``limit``."""
    size = Z.shape[1]
    matrix, right = np.zeros((size, size)), np.zeros(size)
    for d in range(starts.size - 1):
        for i in range(starts[d], starts[d + 1]):
            weight = weights[i] * limit / max(abs(residuals[i]), limit)
            for a in range(size):
                instrument = weight * (Z[i, a] - shrunk[d, a])
                right[a] += instrument * residuals[i]
                for b in range(size):
                    matrix[a, b] += instrument * Z[i, b]
    return matrix, right


@kernel
def move_and_clip(
    Z: FloatArray, residuals: FloatArray, starts: IntArray, step: FloatArray, limit: float
) -> tuple[FloatArray, float]:
    """Take ``Z step`` off the residuals, in place. Of their clipped values, return the domain
    means and the sum of squares within domains."""
    means, within = np.zeros(starts.size - 1), 0.0
    for d in range(means.size):
        for i in range(starts[d], starts[d + 1]):
            for a in range(step.size):
                residuals[i] -= Z[i, a] * step[a]
            means[d] += min(max(residuals[i], -limit), limit)
        means[d] /= starts[d + 1] - starts[d]
        for i in range(starts[d], starts[d + 1]):
            within += (min(max(residuals[i], -limit), limit) - means[d]) ** 2
    return means, within


@kernel
def _imbalance(r: FloatArray, w: FloatArray, effect: float, ratio: float, k: float) -> float:
    total = -min(max(effect / ratio, -k), k) / ratio
    for j in range(r.size):
        total += w[j] * min(max(r[j] - effect, -k), k)
    return total


@kernel
def huber_effects(
    residuals: FloatArray, weights: FloatArray, starts: IntArray, ratio: float, k: float
) -> FloatArray:
    """Solve Fellner's (1986) equation ``sum w psi(r - u) = psi(u / ratio) / ratio`` per domain.

    Residuals and effects are in units of ``sigma_e``, and ``ratio`` is ``sigma_u / sigma_e``.
    """
    effects = np.zeros(starts.size - 1)
    if ratio == 0.0:
        return effects
    for d in range(effects.size):
        r, w = residuals[starts[d] : starts[d + 1]], weights[starts[d] : starts[d + 1]]
        at_zero = _imbalance(r, w, 0.0, ratio, k)
        # Doubling keeps the bracket short however far away an outlier lies.
        far = 1.0 if at_zero > 0.0 else -1.0
        while _imbalance(r, w, far, ratio, k) * at_zero > 0.0:
            far *= 2.0
        bracket = (0.0, at_zero, far, _imbalance(r, w, far, ratio, k))
        for _ in range(200 if at_zero != 0.0 else 0):
            effects[d] = next_point(bracket)
            bracket = narrow(bracket, effects[d], _imbalance(r, w, effects[d], ratio, k))
            if abs(bracket[3]) < 1e-13 or bracket[0] == bracket[2]:
                break
    return effects
