"""Judge models on repeated surveys whose true values are known."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from .. import metrics
from .._arrays import BoolArray, FloatArray
from ..exceptions import TransformWarning, collect_warnings, warn
from ..inputs.limits import require_memory
from ..inputs.messages import listing
from ..parallel import run_tasks, seed_sequence
from ..pipeline import _leaves
from ..uncertainty.table import estimate
from ._candidates import FAILURES, Note, as_notes, fit_clone, read_models, report
from ._scenario import Case, Scenario, in_frame_order
from ._survey import has_indicator

_COLUMNS = ("estimate", "mse", "lower", "upper")
_POINT_MEASURES = (
    "rmse",
    "bias",
    "relative_bias",
    "absolute_relative_bias",
    "absolute_ratio_bias",
    "relative_rmse",
    "mpad",
)
_MOST_TASKS = 500


@dataclass(frozen=True, eq=False, repr=False)
class Simulation:
    """The result of :func:`simulate`. Every array has shape (n_replicates, n_domains).

    Attributes
    ----------
    domains : pandas.Index
    truth, n, N : ndarray
        The true values, the sample sizes and the domain sizes.
    estimate, mse, lower, upper : dict of ndarray
        By model. They are NaN where it failed or gave no value.
    notes : pandas.DataFrame
        Each kind of warning or error: the ``model``, its ``count`` of replicates, a ``message``.
    survey_total : ndarray of shape (n_replicates,)
        The survey's weighted mean times the population's size: a benchmark's default target.
    warned : dict of ndarray of shape (n_replicates,)
        By model, whether it gave a warning in each replicate.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, metrics
    >>> from sklearn_sae.model_selection import simulate
    >>> population = lambda rng: datasets.make_nested_error(random_state=rng)
    >>> study = simulate({"eblup": EBLUP()}, population, n_replicates=5, random_state=0)
    >>> metrics.rmse(study.truth, study.estimate["eblup"], per_domain=True).shape
    (30,)
    """

    domains: pd.Index
    truth: FloatArray
    n: FloatArray
    N: FloatArray
    estimate: dict[Any, FloatArray]
    mse: dict[Any, FloatArray]
    lower: dict[Any, FloatArray]
    upper: dict[Any, FloatArray]
    notes: pd.DataFrame
    survey_total: FloatArray
    warned: dict[Any, BoolArray] = field(default_factory=dict)

    def __repr__(self) -> str:
        shape = f"{len(self.truth)} replicates, {len(self.domains)} domains"
        return f"Simulation({shape}, models {listing(self.estimate)})"

    def _measures(self, name: Any, baseline: Any, per_domain: bool) -> dict[str, Any]:
        truth, values, mse = self.truth, self.estimate[name], self.mse[name]
        lower, upper = self.lower[name], self.upper[name]
        arguments: dict[str, Any] = dict.fromkeys(_POINT_MEASURES, (truth, values))
        if baseline is not None:
            arguments["relative_efficiency"] = truth, values, self.estimate[baseline]
        if not np.isnan(mse).all():
            arguments["average_cv"] = values, mse
            arguments["mse_relative_bias"] = truth, values, mse
        if not np.isnan(lower).all():
            arguments["coverage"] = truth, lower, upper
            arguments["interval_width"] = lower, upper
            arguments["missing_interval_share"] = (lower,)
        arguments["missing_share"] = (values,)
        measures = {
            key: getattr(metrics, key.replace("_interval_", "_"))(*each, per_domain=per_domain)
            for key, each in arguments.items()
        }
        if not per_domain:
            measures["correlation"] = metrics.correlation(truth, values)
            measures["total_difference"] = metrics.total_difference(
                self.survey_total, values, self.N
            )
            measures["national_bias"] = metrics.national_bias(truth, values, self.N)
            measures["warning_share"] = float(np.mean(self.warned.get(name, np.nan)))
        return measures

    def summary(self, *, baseline: Any = None, per_domain: bool = False) -> pd.DataFrame:
        """The measures of :mod:`sklearn_sae.metrics`, each in a column of its name.

        Parameters
        ----------
        baseline : model name, optional
            Adds each model's ``relative_efficiency`` against this one.
        per_domain : bool, default=False
            Give a row per model and domain, instead of one per model.

        Returns
        -------
        pandas.DataFrame
            A model is judged only where it has values: see ``missing_share`` and
            ``missing_interval_share``. ``warning_share`` is the share of replicates that warned.
        """
        if baseline is not None and baseline not in self.estimate:
            raise ValueError(f"baseline must be one of {listing(self.estimate)}, not {baseline!r}.")
        measures = {name: self._measures(name, baseline, per_domain) for name in self.estimate}
        if per_domain:
            tables = {name: pd.DataFrame(each, self.domains) for name, each in measures.items()}
            return pd.concat(tables, names=["model"])
        index = pd.Index(list(measures), name="model", tupleize_cols=False)
        return pd.DataFrame(list(measures.values()), index)


@dataclass(frozen=True)
class _Replicates:
    """Runs some replicates. Each has its own seed, so the split into tasks changes no number."""

    models: dict[Any, Any]
    scenario: Scenario
    mse: dict[Any, str | None]
    options: dict[str, Any]
    entropy: Any

    def _run_model(self, name: Any, case: Case, seed: int) -> Any:
        model, method = self.models[name], self.mse.get(name)
        if not hasattr(model, "__sklearn_tags__"):
            output = model(case.data)
            if isinstance(output, pd.DataFrame) and "estimate" not in output:
                raise ValueError(f"Its table has no 'estimate', only {listing(output.columns)}.")
            return output
        if case.truth_is_mean and any(map(has_indicator, _leaves(model))):
            raise ValueError(
                "It estimates an indicator, but the truth is the mean of y. Pass truth=, such as "
                "lambda y: (y < threshold).mean() for a head count."
            )
        if any(vars(step).get("denominator") for step in _leaves(model)) and case.truth_is_mean:
            raise ValueError("It estimates a ratio, but the truth is the mean of y. Pass truth=.")
        fitted = fit_clone(model, case.sample)
        if method is not None:
            return estimate(fitted, case.frame, mse=method, random_state=seed, **self.options)
        estimates = fitted.transform(case.frame)
        if estimates.scale is not None:
            warn(
                "These estimates are on the transformed scale. For means of y, add BackTransform.",
                TransformWarning,
            )
        return estimates

    def one(self, replicate: int) -> tuple[pd.Index, FloatArray, float, list[Note]]:
        """The domains; rows of truth, n, N and four for each model; the survey's total; notes."""
        rng = np.random.default_rng(np.random.SeedSequence(self.entropy, spawn_key=(replicate,)))
        case = self.scenario(rng)
        sample, frame, seed, notes = case.sample, case.frame, int(rng.integers(2**31)), []
        results = np.full((len(self.models), len(_COLUMNS), len(frame)), np.nan)
        for name, result in zip(self.models, results, strict=True):
            with collect_warnings() as caught:
                try:
                    output = self._run_model(name, case, seed)
                    output = output if isinstance(output, pd.DataFrame) else {"estimate": output}
                    for row, column in enumerate(_COLUMNS):
                        if row == 0 or column in output:
                            result[row] = in_frame_order(output[column], frame, f"its {column}")
                except FAILURES as error:
                    result[:] = np.nan
                    notes += as_notes(name, [error])
            notes += as_notes(name, caught)
        positions = sample.domains.get_indexer(frame.domains)
        n = np.where(positions >= 0, sample.counts[positions], 0)
        sizes = np.full(len(frame), np.nan) if frame.sizes is None else frame.sizes
        total = float(np.average(sample.y, weights=sample.weights) * sizes.sum())
        return frame.domains, np.vstack([case.truth, n, sizes, *results]), total, notes

    def __call__(self, replicates: range) -> list[Any]:
        return [self.one(replicate) for replicate in replicates]


def simulate(
    models: Mapping[Any, Any],
    population: Any,
    plan: Any = None,
    *,
    y: str | None = None,
    features: Any = (),
    domain: Any = None,
    cluster: Any = None,
    frame: Any = None,
    truth: Callable[[pd.Series], float] | None = None,
    use_weights: bool = True,
    n_replicates: int = 1000,
    mse: str | Mapping[Any, str | None] | None = None,
    level: float = 0.95,
    n_resamples: int | None = None,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> Simulation:
    """Fit every model to the same repeated surveys, and keep the estimates and the truth.

    Parameters
    ----------
    models : dict
        From names to models, as in :func:`compare`. A value may also be a function of the
        replicate's ``Bunch`` that returns estimates, or a table like that of ``estimate``.
    population : data frame or callable
        A table of all units, sampled again in each replicate. Or a function of a NumPy generator
        that returns such a table. Or one that returns a whole survey, as ``datasets.make_*`` do:
        a dict with ``X``, ``y``, ``frame``, ``truth``, and any per-row arguments of ``fit``:
        ``groups``, ``sample_weight``, ``design``, ``clusters``, ``sampling_variance``, ``time``,
        ``sample_size``, ``effective_sample_size``, ``feature_variance``, ``sampling_covariance``,
        ``exposure`` and ``population_size``.
    plan : a plan from ``sampling``
        Draws the sample. This and the next six arguments are for a table of units. Its
        replicates' ``Bunch`` also has the ``population`` and the sampled ``rows``.
    y, features, domain : str, list of str, and str or list of str
        Its columns. The domain is by default its named index.
    cluster : str or False, optional
        Its column of clusters, which is no feature. It goes to the frame, and as ``clusters=`` to
        every model that takes them, under any plan. By default the plan's, if it has any. False
        leaves the models only what the design shows.
    frame : DomainFrame or callable, optional
        What to predict for, or a function from the table to that. By default, all its units.
    truth : callable, optional
        From a domain's values of y to the true quantity. By default, their mean. For a head
        count, ``lambda y: (y < line).mean()``.
    use_weights : bool, default=True
        False hides the weights and the design from every estimator.
    n_replicates : int, default=1000
    mse : {None, "auto", "analytic", "bootstrap", "jackknife"} or dict, default=None
        As in ``estimate``, for all models or for some by name.
    level, n_resamples
        As in ``estimate``.
    random_state : int, NumPy generator or None, default=None
    n_jobs : int, optional
        Threads, or workers of the active joblib backend. Results do not depend on it.

    Returns
    -------
    Simulation
        A replicate in which a model fails is NaN for that model, and is reported in a warning.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, Direct, datasets, sampling
    >>> from sklearn_sae.model_selection import simulate
    >>> study = simulate(
    ...     {"direct": Direct(), "eblup": EBLUP()},
    ...     datasets.make_nested_error(random_state=0).population,
    ...     sampling.Stratified(150, "domain"),
    ...     y="y", features=["x0", "x1"], domain="domain", n_replicates=20, random_state=0,
    ... )
    >>> study.summary()["rmse"].idxmin()
    'eblup'
    """
    models = read_models(models)
    if not isinstance(n_replicates, Integral) or n_replicates < 1:
        raise ValueError(f"n_replicates must be a whole number from 1 up, not {n_replicates!r}.")
    methods = dict(mse) if isinstance(mse, Mapping) else dict.fromkeys(models, mse)
    if methods.keys() - models.keys():
        raise ValueError(f"mse names {listing(methods.keys() - models.keys())}, not in models.")
    scenario = Scenario(population, plan, y, features, domain, frame, truth, use_weights, cluster)
    options = {"level": level, "n_resamples": n_resamples}
    run = _Replicates(models, scenario, methods, options, seed_sequence(random_state).entropy)

    first = run.one(0)
    require_memory(2 * n_replicates * first[1].size, "The results", "Use fewer replicates.")
    step = -(-n_replicates // _MOST_TASKS)
    tasks = [range(n_replicates)[start : start + step] for start in range(1, n_replicates, step)]
    outcomes = [
        first,
        *(each for task in run_tasks(run, tasks, n_jobs, "Simulation") for each in task),
    ]
    domains, blocks, totals, notes = zip(*outcomes, strict=True)
    if not all(each.equals(domains[0]) for each in domains):
        raise ValueError("Every replicate must have the same domains, in the same order.")

    stacked = np.stack(blocks, axis=1)
    values, errors, lower, upper = (
        dict(zip(models, stacked[3 + row :: len(_COLUMNS)], strict=True))
        for row in range(len(_COLUMNS))
    )
    flat = [note for each in notes for note in each]
    for name, category, text in flat:
        if not issubclass(category, Warning) and np.isnan(values[name]).all():
            raise ValueError(f"Model {name!r} failed in every replicate. The first cause: {text}")
    table = pd.DataFrame(
        report(flat, n_replicates, "replicates"), columns=["model", "count", "message"]
    )
    true, n, sizes = stacked[:3]
    warners = [{name for name, kind, _ in each if issubclass(kind, Warning)} for each in notes]
    warned = {name: np.array([name in each for each in warners]) for name in models}
    return Simulation(
        domains[0], true, n, sizes, values, errors, lower, upper, table, np.array(totals), warned
    )
