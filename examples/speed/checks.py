"""What the checks on input add to a fit and a prediction, by running with and without them."""

from contextlib import ExitStack, nullcontext
from unittest import mock

from _measure import cpu_time, verdict

import sklearn_sae as sae
from sklearn_sae import base, datasets
from sklearn_sae.frames.watched import WatchedCensus


def nothing(*_):
    return nullcontext()


def without_checks():
    """Everything that the base classes take from ``checks`` does nothing."""
    stack = ExitStack()
    for module in (base.step, base.model, base.predictor, base.adjustment, base.transform):
        for name, value in vars(module).items():
            if getattr(value, "__module__", "").startswith("sklearn_sae.checks"):
                stack.enter_context(mock.patch.object(module, name, nothing))
    stack.enter_context(mock.patch.object(WatchedCensus, "taking_notes", nothing))
    return stack


def cases():
    for count, rounds in ((30, 200), (1000, 30), (20_000, 4)):
        data = datasets.make_nested_error(count, n_features=5, domain_size=100, random_state=0)
        fit = {"X": data.X, "y": data.y + 20, "sample_weight": data.sample_weight}
        logged = sae.make_pipeline(sae.LogTransform(), sae.EBLUP(), sae.BackTransform())
        means = data.frame.to_pandas()
        areas = {
            "X": means[data.X.columns],
            "y": data.truth,
            "sampling_variance": 0.1 + 0 * means.N,
        }
        yield f"{count} domains, EBLUP on means", sae.EBLUP(), fit, means, rounds
        yield f"{count} domains, EBLUP on a census", sae.EBLUP(), fit, data.frame, rounds
        yield f"{count} domains, log EBLUP on a census", logged, fit, data.frame, rounds
        yield f"{count} domains, FayHerriot", sae.FayHerriot(), areas, means, rounds


def seconds(model, fit, frame):
    return cpu_time(lambda: model.fit(**fit).predict(frame), 1)


print("Time of a fit and a prediction with the checks, over that without")
for name, *case, rounds in cases():
    checked, plain = [], []
    for _ in range(rounds):
        checked.append(seconds(*case))
        with without_checks():
            plain.append(seconds(*case))
    verdict(f"{name}, {1000 * min(plain):.1f} ms", min(checked) / min(plain), at_most=1.1)
