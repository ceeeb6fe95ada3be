"""The summary of a whole chain: its steps in order, and then its model."""

from collections.abc import Sequence
from dataclasses import replace
from inspect import signature
from numbers import Real
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from ...base import Model, Step
from ...base.chain import split_chain
from ...inputs.messages import show
from .summary import Summary, summarise

_MOST_LISTED = 12


@runtime_checkable
class _HasSummary(Protocol):
    def summary(self) -> Summary: ...


def _brief(value: object) -> str:
    """An option's value. Tables and arrays may hold records, so only their type is given."""
    if value is None or isinstance(value, str | Real | np.bool_):
        return f"{value:.7g}" if isinstance(value, float) else show(value)
    if isinstance(value, BaseEstimator):
        return _call(value)
    if isinstance(value, list | tuple) and all(isinstance(each, str) for each in value):
        return repr(value) if len(value) <= _MOST_LISTED else f"<{len(value)} names>"
    return f"<{getattr(value, '__name__', type(value).__name__)}>"


def _call(step: object) -> str:
    """A step as it was made, with the options that differ from their defaults."""
    given = step.get_params(deep=False) if isinstance(step, BaseEstimator) else {}
    options = [
        f"{name}={_brief(given[name])}"
        for name, parameter in signature(type(step)).parameters.items()
        if name in given and _brief(given[name]) != _brief(parameter.default)
    ]
    return f"{type(step).__name__}({', '.join(options)})"


def _learnt(step: object) -> dict[str, object]:
    """The fitted attributes that are one number or one word."""
    return {
        name[:-1]: value
        for name, value in vars(step).items()
        if name.endswith("_") and not name.startswith(("_", "n_"))
        if isinstance(value, str) or (isinstance(value, Real) and np.isfinite(float(value)))
    }


def summarise_chain(steps: Sequence[Step]) -> Summary:
    """The model's own summary, or its counts if it has none, with a line for every step."""
    model, _ = split_chain(steps)
    sample, learnt = model._sample, _learnt(model._passed_on().fitted_model)
    if isinstance(model, _HasSummary):
        summary = model.summary()
        said = ("threshold", "errors")
        statistics = summary.statistics.to_dict() | {k: learnt[k] for k in said if k in learnt}
    else:
        summary = summarise(type(model).__name__, [], np.empty(0), np.empty(0), {})
        counts = {"units": len(sample)} if model._unit_level else {}
        statistics = counts | {"domains": len(sample.domains)} | learnt
    lines = [] if sample.encoder is None else list(map(_call, sample.encoder.transformers))
    for step in steps:
        found = {} if isinstance(step, Model) else _learnt(step)
        text = ", ".join(f"{name} {_brief(value)}" for name, value in found.items())
        lines.append(_call(step) + (text and f": {text}"))
    table = pd.Series(statistics, dtype=object)
    return replace(summary, statistics=table, steps=tuple(lines))
