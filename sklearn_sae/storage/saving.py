"""``save`` and ``load``."""

import os
import warnings
from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import sklearn
from sklearn.exceptions import InconsistentVersionWarning
from sklearn.utils.validation import check_is_fitted

from ..base import Adjustment, Model, Step
from ..benchmarking._benchmark import Benchmark
from ..carriers.sample import Sample
from ..carriers.splitting import survey_labels
from ..exceptions import SmallSampleWarning, collect_warnings, warn
from ..inputs.labels import Labels, factorize
from ..inputs.messages import listing, name_domains
from ..models._common.effects import clusters_or_domains
from ..models.generalized._base import PosteriorModel
from ..models.generalized.effects import Time
from ..pipeline import _leaves
from ..reporting._files import write
from .allowed import CLASSES, NAMES, SCIKIT_LEARN, STEPS
from .archive import opened, pack
from .graph import Reader, Writer
from .linear import BackTransform
from .loaded import Loaded, LoadedModel, refuse_option
from .redaction import saved_state
from .survey import Cells, SurveyTotals

_FEWEST_RESPONDENTS = 3


def save(model: Any, path: Any, *, by: Any = None) -> None:
    """Write a fitted chain to a file that holds no survey record and no pickle.

    The file has the fitted parameters, and the respondents' counts and means in each domain and
    cluster. A mean of one respondent is that respondent's value, so such cells get a warning.
    :doc:`/stored-models` lists the steps that can be saved, and what a loaded model gives.

    Parameters
    ----------
    model : estimator or pipeline
        A fitted chain. A step or an option that cannot be saved is refused by name.
    path : str, path or binary file
        Where to write. If writing fails, an earlier file there stays as it was.
    by : str or list of str, optional
        Columns of the survey by which those counts and means are split. Subgroups by these
        columns then keep their own respondents and their ``n``. The cells get smaller, so
        they reveal more.

    Examples
    --------
    >>> from io import BytesIO
    >>> from sklearn_sae import EBLUP, datasets, load, save
    >>> corn = datasets.load_corn()
    >>> save(EBLUP().fit(corn.X, corn.y), file := BytesIO())
    >>> load(file).predict(corn.frame)[:2].round(1)
    array([122.6, 123.5])
    """
    steps = _savable_steps(model)
    fitted = next(step for step in steps if isinstance(step, Model))
    writer = Writer(partial(saved_state, y=fitted._sample.original_y))
    document = {"chain": writer(model), "survey": writer(_survey(fitted, steps[-1], by))}
    document["objects"] = writer.objects
    header = {"scikit-learn": sklearn.__version__}
    write(path, pack(header, document, writer.arrays))


def load(path: Any, *, max_bytes: int = 2**28) -> Any:
    """Read a chain that :func:`save` wrote. No code in the file is run.

    Parameters
    ----------
    path : str, path or binary file
        A damaged file, or one of a later format, gets a ``ValueError``.
    max_bytes : int, default=2**28
        A file that would take more memory than about this is refused before it is unpacked.

    Returns
    -------
    estimator or pipeline
        For ``predict``, :func:`estimate` and :func:`report`. It refuses what needs the survey's
        records, such as residuals.

    Examples
    --------
    >>> from io import BytesIO
    >>> from sklearn_sae import EBLUP, datasets, load, save
    >>> corn = datasets.load_corn()
    >>> save(EBLUP().fit(corn.X, corn.y), file := BytesIO())
    >>> load(file)
    EBLUP()
    """
    source = Path(path).expanduser() if isinstance(path, str | os.PathLike) else path
    with opened(source, max_bytes) as archive:
        document = archive.document()
        read = Reader(archive, document["objects"])
        sample = survey = read(document["survey"])
        if isinstance(survey, SurveyTotals):
            width = sum(each.size for each in (survey.means, *survey.figures.values()))
            archive.require_room(8 * survey.counts.mean() * (width + 4 * len(survey.counts)))
            sample = survey.stand_in()
        read.clusters = clusters_or_domains(sample)
        chain = read(document["chain"])
        _connect([leaf for leaf in _leaves(chain) if isinstance(leaf, Step)], sample, survey)
        names = {name for name, _ in document["objects"]} & SCIKIT_LEARN.keys()
        saved_with = str(archive.header["scikit-learn"])
    if names and saved_with != sklearn.__version__:
        warning = InconsistentVersionWarning(
            estimator_name=listing(sorted(names)),
            current_sklearn_version=sklearn.__version__,
            original_sklearn_version=saved_with,
        )
        warnings.warn(warning, stacklevel=2)
    return chain


def _savable_steps(model: Any) -> list[Step]:
    """The chain's own steps, as they were fitted."""
    leaves = _leaves(model)
    for leaf in leaves:
        if isinstance(leaf, Loaded):
            raise ValueError("This model was loaded, so it cannot be saved again. Copy its file.")
        if type(leaf) not in NAMES:
            raise ValueError(
                f"save cannot store {type(leaf).__name__}. It stores {', '.join(STEPS)}, and "
                "scikit-learn's common scalers and encoders. pickle stores any model, but with "
                "the survey's records."
            )
    own = [leaf for leaf in leaves if isinstance(leaf, Step)]
    if not any(isinstance(step, Model) for step in own) or own[-1] is not leaves[-1]:
        raise ValueError("save needs a model of sklearn_sae, or a pipeline that ends in its steps.")
    for step in own:
        check_is_fitted(step)
    steps = [step._as_fitted() for step in own]
    ids = {s._fit_id for s in (*steps, *steps[-1]._sample.steps) if isinstance(s, Model)}
    if len(ids) > 1 or list(map(type, steps[-1]._sample.steps)) != list(map(type, steps[:-1])):
        raise ValueError("These steps were not fitted together. Fit the whole pipeline.")
    for step in steps:
        if issubclass(kind := CLASSES[NAMES[type(step)]], Loaded):
            kind._require_savable(step)
        if isinstance(step, Adjustment) and step._own_weights is not None:
            refuse_option(step, "weights of its own")
        if isinstance(step, Benchmark) and step._sample.scale is not None:
            refuse_option(step, "y on a transformed scale")
    return steps


def _survey(model: Model, last: Step, by: Any) -> SurveyTotals | Sample:
    """What is saved of it: the totals of units, or an area-level model's direct estimates."""
    kind = STEPS[NAMES[type(model)]]
    if not issubclass(kind, LoadedModel):
        assert not model._unit_level
        if by is not None:
            raise ValueError(f"{type(model).__name__} has no respondents to split. Drop by=.")
        return replace(model._sample, steps=(), design=None, categories=None, inside=None)
    with collect_warnings():  # the fit has given them
        totals = kind._totals(model, Cells(model._sample, _columns(model, by)), last)
    _warn_of_small_cells(totals)
    return totals


def _columns(model: Model, by: Any) -> dict[Hashable, Labels]:
    """The labels by which the totals are split: those asked for, and a model's periods."""
    sample, columns = model._sample, {}
    for name in [] if by is None else by if isinstance(by, list) else [by]:
        if name in sample.domains.names:
            continue
        if name not in (sample.categories or ()):
            raise ValueError(
                f"by names {name!r}, but of the survey's columns with few labels the model has "
                f"kept only {list(sample.categories or ())}. Add it to X before fitting."
            )
        columns[name] = survey_labels(sample, name)
    for effect in model._learnt_effects() if isinstance(model, PosteriorModel) else ():
        if isinstance(effect, Time):
            columns[effect.column] = factorize(pd.DataFrame(sample.given)[effect.column])
    return columns  # type: ignore[return-value]


def _warn_of_small_cells(totals: SurveyTotals) -> None:
    counts = totals.counts * totals.figures.get("trials", 1)
    if (is_small := counts < _FEWEST_RESPONDENTS - 0.5).any():
        warn(
            f"{is_small.sum()} of the {len(counts)} saved cells have one or two respondents, in "
            f"{name_domains(totals.domains[np.unique(totals.domain[is_small])])}. Their means can "
            "give those respondents' values away. Protect the file accordingly, or fit to larger "
            "domains and clusters, and split by fewer columns.",
            SmallSampleWarning,
        )


def _connect(steps: list[Any], sample: Sample, totals: SurveyTotals) -> None:
    """Give each step the sample, as if that had been passed down the chain."""
    at = [isinstance(step, Model) for step in steps].index(True)
    if isinstance(steps[at], LoadedModel):
        sample = steps[at]._stand_in(replace(sample, scale=steps[0]._scale if at else None), totals)
    for step in steps:
        step._record_params()
    if at:
        steps[0]._sample = sample.on_scale(None)
        sample = sample.evolve(steps=(steps[0],))
    for step in steps[at:]:
        step._sample = sample
        if isinstance(step, BackTransform):
            step._measure_excess()
        sample = step._passed_on()
