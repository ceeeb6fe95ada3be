"""Every public step, found by discovery, and how to call those that need more than X and y."""

from sklearn.linear_model import LinearRegression

import sklearn_sae
from sklearn_sae.base import Adjustment, Step

_PUBLIC = {name: getattr(sklearn_sae, name) for name in sklearn_sae.__all__}
STEPS = {name: c for name, c in _PUBLIC.items() if isinstance(c, type) and issubclass(c, Step)}
# It is built from a population, which the generic tests vary, so it has tests of its own.
del STEPS["DomainMeans"]
# It gives labels and a column per class, so it has tests of its own too.
del STEPS["MixedEffectsClassifier"]

# Constructor arguments, for the steps that have required ones.
ARGUMENTS = {
    "MixedEffectsRegressor": lambda: {"estimator": LinearRegression()},
    "RakingBenchmark": lambda: {"margins": []},
}


def make(name):
    """A default instance of a public step."""
    return STEPS[name](**ARGUMENTS.get(name, dict)())


def steps_before(name):
    """The shortest chain that a step can follow."""
    sae = sklearn_sae
    if name == "BackTransform":
        return [sae.LogTransform(shift=1e3), sae.EBLUP()]
    if name == "MLCBenchmark":
        return [sae.LogTransform(shift=1e3), sae.EBLUP(), sae.BackTransform()]
    if name == "EmpiricalBayes":
        return [sae.Direct()]
    return [sae.EBLUP()] if issubclass(STEPS[name], Adjustment) else []
