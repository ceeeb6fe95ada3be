"""How much one domain's data moves the estimates of all the others."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import FloatArray
from ..carriers.sample import Sample
from ..exceptions import NoEstimateWarning, collect_warnings, warn
from ..frames.frame import DomainFrame
from ..inputs.labels import factorize, match
from ..inputs.messages import name_domains
from ..model_selection._candidates import FAILURES, as_chain, fit_clone
from ..model_selection._criterion import training_sample
from ..model_selection._survey import Survey
from ..parallel import run_tasks
from ..uncertainty.table import estimate


@dataclass(frozen=True)
class _Deletion:
    model: Any
    sample: Sample
    frame: DomainFrame
    frame_codes: np.ndarray
    values: FloatArray
    root_mse: FloatArray

    def __call__(self, domain: int) -> tuple[float, float, float, int] | str:
        """The shifts of the other domains, and the row of the greatest; or why there are none."""
        rest = training_sample(self.sample, np.flatnonzero(self.sample.codes != domain))
        try:
            with collect_warnings():
                shifts = fit_clone(self.model, rest).predict(self.frame) - self.values
        except FAILURES as error:
            return str(error)
        others = np.flatnonzero((self.frame_codes != domain) & np.isfinite(shifts))
        if not len(others):
            return "No other domain has an estimate."
        greatest = others[np.argmax(np.abs(shifts[others]))]
        uncertain = others[self.root_mse[others] > 0]
        scaled = np.abs(shifts[uncertain]) / self.root_mse[uncertain]
        rms = float(np.sqrt(np.mean(shifts[others] ** 2)))
        return rms, shifts[greatest], scaled.max() if len(scaled) else np.nan, greatest


def influence(
    model: Any,
    X: Any,
    y: Any,
    frame: Any,
    *,
    groups: Any = None,
    sample_weight: Any = None,
    design: Any = None,
    sampling_variance: Any = None,
    domains: Any = None,
    mse: str | None = "auto",
    n_jobs: int | None = None,
    **fit_params: Any,
) -> pd.DataFrame:
    """Fit again without each domain's data, and see how far the other domains' estimates move.

    Parameters
    ----------
    model : estimator or pipeline
        Any chain that estimates one quantity. It is cloned, and fitted once per domain.
    X, y, groups, sample_weight, design, sampling_variance
        The survey, as in ``fit``.
    frame : DomainFrame or data frame with a column ``N``
    domains : list, optional
        The domains to leave out in turn. By default, every sampled one.
    mse : str or None, default="auto"
        As in ``estimate``, for ``max_standardised_shift``.
    n_jobs : int, optional
        Threads, or workers of the active joblib backend.
    **fit_params
        The model's other arguments with a value per row, such as ``clusters`` or ``time``.

    Returns
    -------
    pandas.DataFrame
        Indexed by the domain left out, most influential first. ``rms_shift`` and ``max_shift``
        (with its sign) are in y's units, and the latter falls on the domain ``most_shifted``.
        ``max_standardised_shift`` is the greatest shift in units of a domain's root MSE.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, diagnostics
    >>> corn = datasets.load_corn()
    >>> diagnostics.influence(EBLUP(), corn.X, corn.y, corn.frame).shape
    (12, 4)
    """
    per_row = {"groups": groups, "sample_weight": sample_weight, "design": design, **fit_params}
    survey = Survey(X, y, frame, None, None, sampling_variance=sampling_variance, **per_row)
    model, sample, frame = as_chain(model, "The model"), survey.sample, survey.frame
    codes = np.arange(len(sample.domains))
    if domains is not None:
        wanted = factorize(domains, "domains").values
        codes = match(sample.domains, wanted, "the survey", "domains")
        if (codes < 0).any():
            raise ValueError(f"The survey has no data for {name_domains(wanted[codes < 0])}.")
    whole = estimate(fit_clone(model, sample), frame, mse=mse, random_state=0, n_jobs=n_jobs)
    if len(whole) != len(frame) or len(sample.domains) < 2:
        raise ValueError("influence needs a model of one quantity, and at least 2 sampled domains.")
    values, root_mse = whole["estimate"].to_numpy(), np.sqrt(whole["mse"].to_numpy())
    delete = _Deletion(model, sample, frame, match(sample.domains, frame.domains), values, root_mse)
    results = run_tasks(delete, codes.tolist(), n_jobs, "Influence")

    failed = [i for i, result in enumerate(results) if isinstance(result, str)]
    if failed:
        warn(
            f"The model cannot do without any one of {name_domains(sample.domains[codes[failed]])}"
            f", so their rows are NaN and come first. The first cause: {results[failed[0]]}",
            NoEstimateWarning,
        )
    table = pd.DataFrame(
        [(np.nan,) * 4 if isinstance(r, str) else (*r[:3], frame.domains[r[3]]) for r in results],
        index=sample.domains[codes],
        columns=["rms_shift", "max_shift", "max_standardised_shift", "most_shifted"],
    )
    return table.sort_values("rms_shift", ascending=False, kind="stable", na_position="first")
