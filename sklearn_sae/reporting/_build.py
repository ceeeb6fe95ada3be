"""Gather all that a report shows."""

from collections.abc import Mapping
from functools import partial
from importlib.util import find_spec
from numbers import Integral
from typing import Any

import pandas as pd

from .._arrays import BoolArray
from ..carriers.estimates import Estimates
from ..diagnostics import misfit, survey_versus_frame
from ..exceptions import collect_warnings
from ..inputs.parameters import check_choice, check_flag
from ..models._common.chain_summary import summarise_chain
from ..parallel import seed_sequence
from ..uncertainty.reporting import Reporting
from ..uncertainty.survey_only import estimates_to_report
from ..uncertainty.table import estimate
from . import _figures, _layout, _margins, _record, _replicates, _suppression, _table, _verdicts
from ._direct import direct_estimates
from ._report import Report
from ._risk import Respondents, Rules
from ._wording import Wording


def report(
    model: Any,
    frame: Any = None,
    *,
    shapes: Any = None,
    shapes_domain: Any = None,
    title: str = "Small area estimates",
    show: str = "mean",
    subtotals: bool = False,
    suppress: bool = False,
    beside: Any = None,
    wording: Mapping[str, str] | None = None,
    direct: Any = None,
    max_cv: tuple[float, float] = (0.2, 0.3),
    min_units: int = 3,
    p_percent: float = 20,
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
    show : {"mean", "total", "percent"}, default="mean"
        What the page, the charts and the workbook present. Of several indicators, one that has no
        total, or is no share, is shown as it is.
    subtotals : bool, default=False
        Add every coarser level, with the label "All".
    suppress : bool, default=False
        Blank the figures that are unreliable or at risk of disclosure, and as many others as keep
        the subtotals, and shares that add up to one, from giving them away. Otherwise the figures
        at risk are only marked.
    beside : str or list of str, optional
        Columns of the frame to show beside each domain, such as its region. With ``subtotals``,
        they are added up too.
    wording : dict, optional
        Your own words for the English headings and sentences, which ``Report.phrases`` lists.
    direct : pandas.DataFrame or fitted estimator, optional
        The direct estimates to set beside the model's, as from ``estimate``. By default they come
        from the survey that the model was fitted to, with its weights and design.
    max_cv : (float, float), default=(0.2, 0.3)
        An estimate is "reliable" up to the first coefficient of variation, to "use with caution"
        up to the second, and "unreliable" above it.
    min_units : int, default=3
        A figure with fewer respondents is at risk, and so is a smaller count of units. One that
        is made from those respondents alone, as a direct estimate is, is always blank.
    p_percent : float, default=20
        A total is at risk if, less its two largest respondents, it is under this percentage of
        the largest. 0 drops the rule.
    by, mse, level, n_jobs
        As in ``estimate``.
    n_resamples : int, optional
        By default as in ``estimate``, and then up to ten times as many if another seed would
        change over 1% of the reliability flags.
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
    Estimates: 12 reliable. At risk of disclosure: 4.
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
    check_choice("show", show, tuple(_layout.HEADINGS))
    check_flag("subtotals", subtotals)
    check_flag("suppress", suppress)
    limits, rules = _table.read_limits(max_cv), Rules(min_units, p_percent)
    words, log = Wording(wording), _record.WarningLog()
    if not isinstance(random_state, Integral):
        random_state = int(seed_sequence(random_state).generate_state(1)[0])
    names = _as_list(beside)
    with collect_warnings():  # estimate gives the same ones
        chain, grouping = estimates_to_report(model, frame, by, subtotals)
        if subtotals and names:  # these labels get subtotals too
            own = list(chain.rows.labels.names) if by is None else _as_list(by)
            by, names = [name for name in names if name not in own] + own, []
            chain, grouping = estimates_to_report(model, frame, by, subtotals)
    subtotals = subtotals and by != []
    options = {"by": by, "subtotals": subtotals, "level": level, "random_state": random_state}
    run = partial(estimate, model, frame, mse=mse, n_jobs=n_jobs, **options)
    with log.stage("Estimates"):
        table = _replicates.settled(run, n_resamples, limits)
    notes, changes = table.attrs, _replicates.expected_changes(table, limits)
    shown_as = _layout.shown_as(table, show)
    periods, latest = _table.periods_of(chain, table)
    labels = {name: _table.label_beside(table, chain, name) for name in names}

    with log.stage("Direct estimates", pass_on=False):
        other = _direct(direct, chain, frame, options)
    other = other if isinstance(other, str) else _table.lined_up(other, table, rules)

    summed = _margins.summed_levels(table.index, subtotals)
    respondents = Respondents.of(chain, Reporting(chain, grouping), table.index, summed)
    has_few, is_dominated = rules.has_few(table["n"]), respondents.dominated(table, rules)
    whole = _table.flagged(table, chain, limits, has_few, is_dominated)
    table = _table.blanked(whole, whole["reliability"].eq("withheld").to_numpy())

    # The checks see what is later suppressed. A subtotal would count its sample twice.
    features, finest = _features(model, frame), latest & ~summed.any(axis=1)
    over_time = None if periods is None else "latest period"
    with log.stage("Diagnostics"):
        can_check = frame is not None and not chain.model._sample.is_stand_in
        noted = _verdicts.harmless_misfit(misfit(model, frame), suppress) if can_check else []
        findings = _findings(table, other, finest, over_time, chain, features, noted)
    if suppress:
        table = _suppression.suppressed(whole, summed, chain.bounds, rules)
        if not isinstance(other, str):
            is_unsafe = rules.has_few(other["n"]) | respondents.dominated(other, rules)
            other = _table.blanked(other, _suppression.hidden_direct(table, is_unsafe, summed))

    pictures: list[_figures.Picture] = []
    with log.stage("Pictures"):
        for key, part, _ in () if shapes is None else _table.each_indicator(table, other, latest):
            areas = _margins.areas(part, subtotals, shapes, shapes_domain)
            how = shown_as[key], limits[1], words
            pictures += _figures.of_map(over_time or key, areas, shapes, shapes_domain, *how)
        for key, part, paired in _table.each_indicator(table, other, finest):
            how = shown_as[key], limits[1], words
            pictures += _figures.of_estimates(over_time or key, part, paired, *how)
        if not suppress:  # a blank domain has a residual too
            pictures += _figures.of_model(chain.model, words)

    table = _table.with_direct(table, other)
    table = _table.with_total_limits(table) if show == "total" else table
    for name, values in labels.items():
        table[name] = values
    table = table if periods is None else table.set_index(periods, append=True)
    table.attrs = notes
    warnings, summary = log.table(model, chain), summarise_chain(chain.steps)
    if suppress:
        warnings, summary = _record.without_figures(warnings, summary)
    knows_counts = bool(table["n"].notna().all())
    disclosure = _record.rules_applied(rules, knows_counts, respondents.has_values, suppress)
    reworded = tuple((words.used | words.given).items())
    return Report(
        title=str(title),
        estimates=table,
        summary=summary,
        survey_versus_frame=None if isinstance(features, str) else features,
        diagnostics=findings,
        warnings=warnings,
        about=_record.about(notes, int(random_state), changes, disclosure),
        flags=_table.flag_meanings(limits, rules, suppress),
        pictures=tuple(pictures),
        layout=_layout.Layout(tuple(shown_as.items()), bool(subtotals), tuple(names), reworded),
    )


def _as_list(names: Any) -> list[Any]:
    return [] if names is None else names if isinstance(names, list) else [names]


def _findings(
    table: pd.DataFrame,
    direct: pd.DataFrame | str,
    rows: BoolArray,
    note: str | None,
    chain: Estimates,
    features: pd.DataFrame | str,
    noted: list[_verdicts.Finding],
) -> pd.DataFrame:
    """Every check. Those of the estimates are for ``rows``, and have ``note`` as their name."""
    table, findings = _table.with_direct(table, direct), []
    for name, part, paired in _table.each_indicator(table, direct, rows):
        found = [_verdicts.precision(part), *_verdicts.against_direct(part, paired)]
        findings += [(note or name, *each) for each in found]
    is_empirical = any(vars(s).get("errors_") == "empirical" for s in (chain.model, *chain.steps))
    found = [_verdicts.against_frame(features), *_verdicts.inside(chain.model, is_empirical)]
    findings += [("", *each) for each in (*found, *noted, *_verdicts.two_errors(table))]
    return pd.DataFrame(findings, columns=["indicator", *_verdicts.Finding._fields])


def _direct(
    given: Any, chain: Estimates, frame: Any, options: dict[str, Any]
) -> pd.DataFrame | str:
    """The direct estimates, or the reason for having none."""
    if given is not None:
        return given if isinstance(given, pd.DataFrame) else estimate(given, frame, **options)
    try:
        return direct_estimates(chain, options["by"], options["level"], options["subtotals"])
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
