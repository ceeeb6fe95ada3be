"""The posterior distribution of a domain's change between two periods."""

import numpy as np

from ..._arrays import FloatArray
from ...mixed.inference import Nodes, Targets
from ...mixed.mixture import NormalMixture
from ...mixed.panel import LinearSystem, Prediction
from ...scales import Scale


def change_between(
    system: LinearSystem, nodes: Nodes, first: Targets, last: Targets, link: Scale
) -> NormalMixture:
    """On y's own scale, where the two values keep the correlation that they have on the model's."""
    means: list[FloatArray] = []
    variances: list[FloatArray] = []
    for solution in system.solutions(nodes.values, len(first.Z)):
        a, b = Prediction(solution, first), Prediction(solution, last)
        of_a, of_b = (np.maximum(each.covariance(each), 0.0) for each in (a, b))
        correlation = a.covariance(b) / np.sqrt(np.where(of_a * of_b > 0, of_a * of_b, np.inf))
        means.append(link.mean(b.means, of_b) - link.mean(a.means, of_a))
        of_a, of_b = link.variance(a.means, of_a), link.variance(b.means, of_b)
        variances.append(np.maximum(of_a + of_b - 2 * correlation * np.sqrt(of_a * of_b), 0.0))
    return NormalMixture(nodes.weights[:, None], np.concatenate(means), np.concatenate(variances))
