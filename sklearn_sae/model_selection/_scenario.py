"""Where each replicate of a simulation gets its survey and its true values."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from .._arrays import FloatArray
from ..carriers.reading import read_sample
from ..carriers.sample import Sample
from ..frames.frame import DomainFrame
from ..inputs.labels import match, named_columns, read_labels
from ..inputs.messages import listing, name_domains
from ..inputs.tables import as_table, read_numbers
from ..sampling.plans import TwoStagePPS, TwoStageRHC

_FIT_ARGUMENTS = (
    "groups",
    "sample_weight",
    "design",
    "clusters",
    "sampling_variance",
    "time",
    "sample_size",
    "effective_sample_size",
    "feature_variance",
    "sampling_covariance",
    "exposure",
    "population_size",
)


class Case(NamedTuple):
    """One replicate: as a user's function sees it, and read once for all estimators."""

    data: Any
    sample: Sample
    frame: DomainFrame
    truth: FloatArray
    truth_is_mean: bool


def in_frame_order(values: Any, frame: DomainFrame, what: str) -> FloatArray:
    """One number per domain. A Series is matched by label, and anything else by position."""
    if not isinstance(values, pd.Series):
        values = np.asarray(values, dtype=np.float64)
        if values.shape != (len(frame),):
            raise ValueError(f"{what} has shape {values.shape}, for {len(frame)} domains.")
        return values
    numbers = values.to_numpy(dtype=np.float64)
    if values.index.equals(frame.domains):
        return numbers
    positions = match(values.index, frame.domains, what)
    if (positions < 0).any():
        raise ValueError(f"{what} lacks {name_domains(frame.domains[positions < 0])}.")
    return numbers[positions]


class _Population:
    """A table of all units, read once however many samples it gives."""

    def __init__(self, units: Any, scenario: "Scenario") -> None:
        self.units = units = pd.DataFrame(as_table(units))
        y, domain = scenario.y, scenario.domain
        if scenario.plan is None or not isinstance(y, str):
            raise ValueError(
                "A table of units needs plan=, such as sampling.SimpleRandom(200), and y=, the "
                "name of its column to estimate."
            )
        labels = read_labels(units, domain, "domain")
        if labels is None:
            raise ValueError("Say which column holds the domain labels, with domain=.")
        values = read_numbers(y, units, "y")
        features = [scenario.features] if isinstance(scenario.features, str) else scenario.features
        key = named_columns(domain, units) or ()
        wrong = [name for name in features if name not in units.columns or name in (y, *key)]
        if wrong:
            raise ValueError(
                f"features has {listing(wrong)}, but must name columns other than y and the "
                f"domain. The population has {listing(units.columns)}."
            )
        cluster = scenario.cluster
        if cluster is None:  # the plan's, unless that column has another part to play
            is_two_stage = isinstance(scenario.plan, TwoStagePPS | TwoStageRHC)
            cluster = scenario.plan.clusters if is_two_stage else False
            is_free = isinstance(cluster, str) and cluster in units.columns
            cluster = is_free and cluster not in (*features, *key) and cluster
        elif cluster is not False and (cluster not in units.columns or cluster in (y, *features)):
            raise ValueError(
                f"cluster={cluster!r} must name a column other than y and the features. The "
                f"population has {listing(units.columns)}."
            )
        self.clusters = units[cluster].to_numpy() if cluster else None
        index = labels.per_row()
        self.X = units[list(features)].set_axis(index)
        self.y = pd.Series(values, index, name=y)
        self.frame = scenario.frame(units) if callable(scenario.frame) else scenario.frame
        if self.frame is None:
            self.frame = DomainFrame.from_units(
                units.drop(columns=y), domain, cluster=cluster or None
            )
        elif not isinstance(self.frame, DomainFrame):
            self.frame = DomainFrame(self.frame, domain)
        by_domain = pd.Series(values).groupby(labels.codes)
        truth = by_domain.mean() if scenario.truth is None else by_domain.agg(scenario.truth)
        self.truth = truth.set_axis(labels.values)

    def survey(self, plan: Any, rng: np.random.Generator) -> Bunch:
        draw = plan.draw(self.units, rng)
        X = self.X.iloc[draw.rows]
        return Bunch(
            X=X,
            y=self.y.iloc[draw.rows],
            groups=X.index if None in X.index.names else None,
            design=draw.design,
            clusters=None if self.clusters is None else self.clusters[draw.rows],
            frame=self.frame,
            truth=self.truth,
            population=self.units,
            rows=draw.rows,
        )


class Scenario:
    """Gives a ``Case`` for each random generator. The arguments are those of ``simulate``."""

    def __init__(
        self,
        population: Any,
        plan: Any,
        y: Any,
        features: Any,
        domain: Any,
        frame: Any,
        truth: Callable[[pd.Series], float] | None,
        use_weights: bool,
        cluster: Any = None,
    ) -> None:
        if plan is not None and not hasattr(plan, "draw"):
            raise TypeError(
                f"plan must be a plan such as sampling.SimpleRandom(200), not {plan!r}."
            )
        self.plan, self.y, self.features, self.domain = plan, y, features, domain
        self.frame, self.truth, self.use_weights = frame, truth, use_weights
        self.cluster = cluster
        self.source = population if callable(population) else _Population(population, self)

    def _draw(self, rng: np.random.Generator) -> Any:
        if isinstance(self.source, _Population):
            return self.source.survey(self.plan, rng)
        data = self.source(rng)
        if not isinstance(data, Mapping):
            return _Population(data, self).survey(self.plan, rng)
        missing = [name for name in ("X", "y", "frame", "truth") if name not in data]
        if missing:
            raise ValueError(f"The dict that population returns lacks {listing(missing)}.")
        given = (self.plan, self.y, self.domain, self.frame, self.truth, self.cluster or None)
        if len(self.features) or any(each is not None for each in given):
            raise ValueError(
                "population returns a survey with its frame and truth, so plan, y, features, "
                "domain, cluster, frame and truth have no use. Drop them, or return the units."
            )
        return Bunch(**data)

    def __call__(self, rng: np.random.Generator) -> Case:
        data = self._draw(rng)
        arguments = {name: data.get(name) for name in _FIT_ARGUMENTS}
        sample = read_sample(data.X, data.y, owner="simulate", **arguments)
        if not self.use_weights:
            sample = replace(sample, weights=None, design=None)
        frame = data.frame if isinstance(data.frame, DomainFrame) else DomainFrame(data.frame)
        truth = in_frame_order(data.truth, frame, "the truth")
        return Case(data, sample, frame, truth, self.plan is not None and self.truth is None)
