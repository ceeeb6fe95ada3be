"""The likelihood of a logistic model with normal effects of domains and of clusters.

``logit P(y = 1) = x'b + su z + sv t``, with standard normal z per domain and t per cluster.
Cluster ``c`` has the units ``units[c]:units[c + 1]``, and domain ``d`` the clusters
``starts[d]:starts[d + 1]``. A unit counts ``w`` times in its cluster, and a cluster ``power`` times
in its domain. Both integrals use a Gauss-Hermite rule, moved onto the normal approximation at the
joint mode. With one node, that is Laplace's method.
"""

import numpy as np

from .._arrays import FloatArray, IntArray
from .jit import kernel, vector_kernel
from .logistic import odds_of

Survey = tuple[FloatArray, FloatArray, FloatArray, IntArray, IntArray]  # y, w, power, units, starts


@kernel
def joint_modes(
    odds: FloatArray, survey: Survey, su: float, sv: float
) -> tuple[FloatArray, FloatArray]:
    """The normal approximation. Per domain: z's mode and variance. Per cluster: t's mode, how
    far that falls as z rises, and t's variance given z."""
    y, w, power, units, starts = survey
    of_domains, of_clusters = np.zeros((2, starts.size - 1)), np.zeros((3, units.size - 1))
    t, fall, variance, own_step = (
        of_clusters[0],
        of_clusters[1],
        of_clusters[2],
        np.empty(units.size - 1),
    )
    for d in range(starts.size - 1):
        z, curvature = 0.0, 1.0
        for iteration in range(300):
            slope, curvature = -z, 1.0
            for c in range(starts[d], starts[d + 1]):
                factor, score, information = odds_of(su * z + sv * t[c]), 0.0, 0.0
                for j in range(units[c], units[c + 1]):
                    q = 1.0 / (1.0 + odds[j] * factor)
                    score += w[j] * (y[j] - 1.0 + q)
                    information += w[j] * q * (1.0 - q)
                variance[c] = 1.0 / (1.0 + sv * sv * information)
                fall[c] = su * sv * information * variance[c]
                own_step[c] = (sv * score - t[c]) * variance[c]
                slope += power[c] * (su * score - fall[c] * (sv * score - t[c]))
                curvature += power[c] * su * su * information * variance[c]
            step = slope / curvature
            longest = abs(su * step)
            for c in range(starts[d], starts[d + 1]):
                own_step[c] -= fall[c] * step
                longest = max(longest, abs(su * step + sv * own_step[c]))
            # Full Newton steps can overshoot for ever, so they are kept short on the logit scale.
            share = min(1.0, (1.5 if iteration < 30 else 0.3) / max(longest, 1e-300))
            z += share * step
            for c in range(starts[d], starts[d + 1]):
                t[c] += share * own_step[c]
            if longest < 1e-10:
                break
        of_domains[0, d], of_domains[1, d] = z, 1.0 / curvature
    return of_domains, of_clusters


@kernel
def _normalise(logs: FloatArray) -> float:
    """Turn logs into probabilities, in place, and return the log of what they added up to."""
    peak, total = -np.inf, 0.0
    for value in logs:
        peak = max(peak, value)
    for i in range(logs.size):
        logs[i] = np.exp(logs[i] - peak)
        total += logs[i]
    for i in range(logs.size):
        logs[i] /= total
    return peak + np.log(total)


@vector_kernel
def integrate(
    odds: FloatArray,
    survey: Survey,
    su: float,
    sv: float,
    modes: tuple[FloatArray, FloatArray],
    nodes: FloatArray,
    log_weights: FloatArray,
) -> tuple[float, FloatArray, FloatArray, FloatArray, FloatArray]:
    """The log-likelihood; z's nodes and their chances by domain; t's and theirs, given each z."""
    y, w, power, units, starts = survey
    (of_domains, of_clusters), count = modes, nodes.size
    z, z_chance = np.empty((starts.size - 1, count)), np.empty((starts.size - 1, count))
    t, t_chance = np.empty((units.size - 1, count, count)), np.empty((units.size - 1, count, count))
    total, factor, product = 0.0, np.empty(count * count), np.empty(count * count)
    for d in range(starts.size - 1):
        spread = np.sqrt(of_domains[1, d])
        for a in range(count):
            z[d, a] = of_domains[0, d] + spread * nodes[a]
            z_chance[d, a] = log_weights[a] - 0.5 * z[d, a] ** 2 + np.log(spread)
        for c in range(starts[d], starts[d + 1]):
            own, successes, logs = (
                np.sqrt(of_clusters[2, c]),
                0.0,
                t_chance[c].reshape(count * count),
            )
            for j in range(units[c], units[c + 1]):
                successes += w[j] * y[j]
                total += power[c] * w[j] * y[j] * np.log(odds[j])
            for a in range(count):
                for b in range(count):
                    value = (
                        of_clusters[0, c] - of_clusters[1, c] * spread * nodes[a] + own * nodes[b]
                    )
                    effect, i = su * z[d, a] + sv * value, a * count + b
                    t[c, a, b], factor[i], product[i] = value, odds_of(effect), 1.0
                    logs[i] = log_weights[b] - 0.5 * value * value + successes * effect
            # Units of equal weight share one call of log.
            last = units[c + 1] - 1
            for j in range(units[c], last + 1):
                largest = 0.0
                for i in range(count * count):
                    product[i] *= 1.0 + odds[j] * factor[i]
                    largest += product[i]
                if j == last or w[j + 1] != w[j] or largest > 1e40:
                    for i in range(count * count):
                        logs[i] -= w[j] * np.log(product[i])
                        product[i] = 1.0
            for a in range(count):
                z_chance[d, a] += power[c] * (_normalise(t_chance[c, a]) + np.log(own))
        total += _normalise(z_chance[d])
    return total, z, z_chance, t, t_chance


@vector_kernel
def derivatives(
    X: FloatArray,
    odds: FloatArray,
    survey: Survey,
    su: float,
    sv: float,
    posterior: tuple[FloatArray, FloatArray, FloatArray, FloatArray],
) -> tuple[FloatArray, FloatArray]:
    """The gradient and the information in ``(b, su, sv)``, by Louis's (1982) identity."""
    y, w, power, units, starts = survey
    z, z_chance, t, t_chance = posterior
    k, count = X.shape[1], z.shape[1]
    size, points = k + 2, count * count
    gradient, information = np.zeros(size), np.zeros((size, size))
    scores, by_z, own = np.empty((size, points)), np.empty((size, count)), np.empty(size)
    factor, chance, residual = np.empty(points), np.empty(points), np.empty(points)
    zs, curvature = np.empty(points), np.empty(points)
    for d in range(starts.size - 1):
        by_z[:] = 0.0
        for c in range(starts[d], starts[d + 1]):
            ts, inner = t[c].reshape(points), t_chance[c].reshape(points)
            scores[:] = 0.0
            for a in range(count):
                for i in range(a * count, (a + 1) * count):
                    zs[i], chance[i], curvature[i] = (
                        z[d, a],
                        power[c] * z_chance[d, a] * inner[i],
                        0.0,
                    )
                    factor[i] = odds_of(su * z[d, a] + sv * ts[i])
            for j in range(units[c], units[c + 1]):
                plain = with_z = with_t = 0.0
                for i in range(points):
                    q = 1.0 / (1.0 + odds[j] * factor[i])
                    p = odds[j] * factor[i] * q
                    residual[i] = w[j] * (y[j] * q - (1.0 - y[j]) * p)
                    share = w[j] * chance[i] * p * q
                    plain, with_z, with_t = (
                        plain + share,
                        with_z + share * zs[i],
                        with_t + share * ts[i],
                    )
                    curvature[i] += share
                    scores[k, i] += residual[i] * zs[i]
                    scores[k + 1, i] += residual[i] * ts[i]
                for m in range(k):
                    for i in range(points):
                        scores[m, i] += residual[i] * X[j, m]
                    for n in range(m + 1):
                        information[m, n] += plain * X[j, m] * X[j, n]
                    information[k, m] += with_z * X[j, m]
                    information[k + 1, m] += with_t * X[j, m]
            for i in range(points):
                information[k, k] += curvature[i] * zs[i] * zs[i]
                information[k + 1, k] += curvature[i] * zs[i] * ts[i]
                information[k + 1, k + 1] += curvature[i] * ts[i] * ts[i]
            for m in range(size):  # less the scores' variance given z
                for a in range(count):
                    mean = 0.0
                    for i in range(a * count, (a + 1) * count):
                        mean += inner[i] * scores[m, i]
                    for i in range(a * count, (a + 1) * count):
                        scores[m, i] -= mean
                    by_z[m, a] += power[c] * mean
                for n in range(m + 1):
                    total = 0.0
                    for i in range(points):
                        total += chance[i] * scores[m, i] * scores[n, i]
                    information[m, n] -= total
        for m in range(size):  # and less their variance over z
            own[m] = 0.0
            for a in range(count):
                own[m] += z_chance[d, a] * by_z[m, a]
            gradient[m] += own[m]
            for n in range(m + 1):
                for a in range(count):
                    information[m, n] -= (
                        z_chance[d, a] * (by_z[m, a] - own[m]) * (by_z[n, a] - own[n])
                    )
    for m in range(size):
        for n in range(m):
            information[n, m] = information[m, n]
    return gradient, information
