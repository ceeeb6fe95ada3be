"""Gather all that a report shows."""

from importlib.util import find_spec
from numbers import Integral
from typing import Any

import pandas as pd

from ..carriers.estimates import Estimates
from ..diagnostics import misfit, survey_versus_frame
from ..exceptions import collect_warnings
from ..models._common.chain_summary import summarise_chain
from ..parallel import seed_sequence
from ..uncertainty.survey_only import estimates_to_report
from ..uncertainty.table import estimate
from . import _figures, _table, _verdicts
from ._direct import direct_estimates
from ._record import WarningLog, about
from ._report import Report


def report(
    model: Any,
    frame: Any = None,
    *,
    shapes: Any = None,
    shapes_domain: Any = None,
    title: str = "Small area estimates",
    direct: Any = None,
    max_cv: tuple[float, float] = (0.2, 0.3),
    min_units: int = 3,
    by: Any = None,
    mse: str | None = "auto",
    level: float = 0.95,
    n_resamples: int | None = None,
    random_state: Any = 0,
    n_jobs: int | None = None,
) -> Report:
    """Gather a fitted chain's estimates, checks and warnings in a report to hand over.

    Parameters
    ----------
    model, frame
        As in ``estimate``.
    shapes : geopandas.GeoDataFrame, optional
        The domains' outlines, for a map. They are matched by label.
    shapes_domain : str or list of str, optional
        The column of ``shapes`` with the labels, if it is not named as the frame's domain is.
    title : str, default="Small area estimates"
    direct : pandas.DataFrame or fitted estimator, optional
        The direct estimates to set beside the model's, as from ``estimate``. By default they come
        from the survey that the model was fitted to, with its weights and design.
    max_cv : (float, float), default=(0.2, 0.3)
        An estimate is "reliable" up to the first coefficient of variation, to "use with caution"
        up to the second, and "unreliable" above it.
    min_units : int, default=3
        A figure that is made from fewer units than this, and nothing else, would disclose them,
        and is withheld: a direct estimate, or that of a domain which was observed whole.
    by, mse, level, n_resamples, n_jobs
        As in ``estimate``.
    random_state : int, NumPy generator or None, default=0
        Seeds the bootstrap. Anything but a number draws one, which the report states.

    Returns
    -------
    Report
        With ``to_html(path)`` and ``to_excel(path)``. It shows itself in a notebook.

    Examples
    --------
    >>> from sklearn_sae import EBLUP, datasets, report
    >>> corn = datasets.load_corn()
    >>> report(EBLUP().fit(corn.X, corn.y), corn.frame, title="Corn by county")
    Corn by county
    Estimates: 12 reliable.
    Checks to look into: none.
    Warnings: ...
    """
    if missing := [name for name in ("jinja2", "matplotlib", "xlsxwriter") if not find_spec(name)]:
        raise ImportError(
            f"A report needs {', '.join(missing)}: pip install 'sklearn-sae[report]'."
        )
    if isinstance(model, pd.DataFrame):
        raise TypeError(
            "report takes the fitted model and not its table of estimates, since it checks the "
            "model too. Call report(model, frame), with the options that you gave to estimate."
        )
    limits, log = _table.read_limits(max_cv), WarningLog()
    if not isinstance(min_units, Integral) or min_units < 1:
        raise ValueError(f"min_units must be a whole number from 1 up, not {min_units!r}.")
    if not isinstance(random_state, Integral):
        random_state = int(seed_sequence(random_state).generate_state(1)[0])
    options: dict[str, Any] = {"by": by, "level": level, "random_state": random_state}

    with log.stage("Estimates"):
        table = estimate(model, frame, mse=mse, n_resamples=n_resamples, n_jobs=n_jobs, **options)
    with collect_warnings():  # the same ones again
        chain, _ = estimates_to_report(model, frame, by)
    periods, latest = _table.periods_of(chain, table)
    notes, table = table.attrs, _table.flagged(table, chain, limits, min_units)
    with log.stage("Direct estimates", pass_on=False):
        beside = _direct(direct, chain, frame, options)
    if not isinstance(beside, str):
        beside = _table.lined_up(beside, table, min_units)
        table = _table.with_direct(table, beside)

    findings, pictures = [], []
    with log.stage("Pictures"):
        shown = table[latest], beside if isinstance(beside, str) else beside[latest]
        for name, part, other in _table.each_indicator(*shown):
            name = name if periods is None else "latest period"
            found = [_verdicts.precision(part), *_verdicts.against_direct(part, other)]
            findings += [(name, *each) for each in found]
            paired = None if isinstance(other, str) else other
            pictures += _figures.of_estimates(name, part, paired, shapes, shapes_domain, limits[1])
        pictures += _figures.of_model(chain.model)
    features = _features(model, frame)
    fitted = (chain.model, *chain.steps)
    is_empirical = any(vars(step).get("errors_") == "empirical" for step in fitted)
    found = [_verdicts.against_frame(features), *_verdicts.inside(chain.model, is_empirical)]
    found += [] if frame is None else _verdicts.harmless_misfit(misfit(model, frame))
    findings += [("", *each) for each in found]

    table = table if periods is None else table.set_index(periods, append=True)
    table.attrs = notes
    return Report(
        title=str(title),
        estimates=table,
        summary=summarise_chain(chain.steps),
        survey_versus_frame=None if isinstance(features, str) else features,
        diagnostics=pd.DataFrame(findings, columns=["indicator", *_verdicts.Finding._fields]),
        warnings=log.table(model, chain),
        about=about(notes, int(random_state), min_units),
        flags=_table.flag_meanings(limits, min_units),
        pictures=tuple(pictures),
    )


def _direct(
    given: Any, chain: Estimates, frame: Any, options: dict[str, Any]
) -> pd.DataFrame | str:
    """The direct estimates, or the reason for having none."""
    if given is not None:
        return given if isinstance(given, pd.DataFrame) else estimate(given, frame, **options)
    try:
        return direct_estimates(chain, options["by"], options["level"])
    except ValueError as error:
        return f"There are no direct estimates to compare with. {error}"


def _features(model: Any, frame: Any) -> pd.DataFrame | str:
    """The survey's features against the frame's, or the reason why they cannot be compared."""
    if frame is None:
        return "There is no frame: the estimates are for the survey's own domains."
    try:
        table = survey_versus_frame(model, frame)
    except ValueError as error:
        return str(error)
    return table if len(table) else "The model has no numeric feature."
