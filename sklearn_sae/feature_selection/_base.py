"""What the selectors share: they stand in a chain for the model whose features they choose."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted, has_fit_parameter

from .._arrays import FloatArray
from ..base import Model
from ..carriers.estimates import Estimates
from ..carriers.reading import with_features
from ..carriers.rows import Rows
from ..carriers.sample import Sample
from ..frames.frame import DomainFrame
from ..inputs.encoding import transformers_ahead
from ..inputs.messages import listing
from ..inputs.tables import as_table, column_names, select_columns
from ..models._common.summary import Summary
from ..parallel import seed_sequence
from ._candidates import Chosen, named
from ._criterion import Criterion
from ._rows import all_candidates, rows_for
from ._search import Search
from ._support import Support
from ._working import require_supported

_OF_AREAS = (
    "sampling_variance",
    "sample_size",
    "effective_sample_size",
    "exposure",
    "population_size",
)


class Selection(Support, Model):
    """Chooses features and fits its model to them. A subclass says how in ``_choose``.

    Later steps and the checks see the fitted model, with the chosen features alone. The chain
    has this step in its place, so a bootstrap chooses again, and finds no analytic MSE.
    """

    __metadata_request__fit = dict.fromkeys(("clusters", "design", *_OF_AREAS), True)

    _chosen: Chosen

    def __init__(self, model: Any, criterion: str | float = "bic", *, keep: Any = None) -> None:
        self.model = model
        self.criterion = criterion
        self.keep = keep

    def fit(
        self,
        X: Any,
        y: Any,
        groups: Any = None,
        sample_weight: Any = None,
        *,
        clusters: Any = None,
        design: Any = None,
        sampling_variance: Any = None,
        sample_size: Any = None,
        effective_sample_size: Any = None,
        exposure: Any = None,
        population_size: Any = None,
    ) -> Self:
        """Choose features, and fit the model to them.

        Parameters
        ----------
        X : data frame or array of shape (n_samples, n_candidates)
            The candidates. They may be collinear or constant, and outnumber the rows.
        y, groups, sample_weight, clusters, design
            As in the model's ``fit``.
        sampling_variance, sample_size, effective_sample_size, exposure, population_size
            As in an area-level model's ``fit``.

        Returns
        -------
        self
        """
        self._check_params()
        values = sampling_variance, sample_size, effective_sample_size, exposure, population_size
        extras = dict(zip(_OF_AREAS, values, strict=True)) | {"clusters": clusters}
        for name, value in extras.items():
            if value is not None and not has_fit_parameter(self.model, name):
                raise TypeError(f"{type(self.model).__name__} takes no {name}.")
        return self._fit_inputs(X, y, groups, sample_weight, design=design, **extras)

    def summary(self) -> Summary:
        """The summary of ``model_``. Its standard errors take the chosen features as given.

        Returns
        -------
        Summary
        """
        check_is_fitted(self)
        summary = self.model_.summary()
        chosen = f"{len(self.selected_)} of {self.n_features_in_} features"
        return replace(summary, title=f"{summary.title}, on {chosen} from {type(self).__name__}")

    @property
    def _unit_level(self) -> bool:  # type: ignore[override]
        return bool(self.model._unit_level)

    def _choose(self, criterion: Criterion) -> Chosen:
        raise NotImplementedError

    def _check_params(self) -> None:
        require_supported(self.model, type(self).__name__)
        self.model._check_params()
        value = self.criterion
        is_number = isinstance(value, Real) and not isinstance(value, bool) and 0 < value < np.inf
        if not is_number and not (isinstance(value, str) and value in ("aic", "bic")):
            raise ValueError(f"criterion must be 'aic', 'bic' or a positive number, not {value!r}.")

    def _accept(self, sample: Sample) -> Sample:
        foreign = _OF_AREAS[:4] if self._unit_level else ("clusters",)
        for name in sample.extras.keys() & foreign:
            raise TypeError(f"{type(self.model).__name__} takes no {name}.")
        return with_features(sample)

    def _question_survey(self, sample: Sample) -> None:
        """The model does, for the features that are chosen."""

    def _template(self) -> Model:
        model = clone(self.model)
        seed = model.get_params().get("random_state", 0)
        if not isinstance(seed, Integral):  # drawn once, as the model's own fit would
            model.set_params(random_state=int(seed_sequence(seed).generate_state(1)[0]))
        return model

    def _needed(self, names: tuple[str, ...]) -> tuple[Chosen, Chosen]:
        """The features that must get a coefficient, and the columns that must not."""
        params = self.model.get_params()
        line, variance = params.get("threshold"), _as_list(params.get("variance"))
        aside = [*_as_list(params.get("variance_only")), *([line] if isinstance(line, str) else [])]
        if not all(isinstance(name, str) for name in (*variance, *aside)):
            raise ValueError("Under a selector, give the variance's features by name.")
        kept = [
            names[each] if isinstance(each, int | np.integer) and 0 <= each < len(names) else each
            for each in _as_list(self.keep)
        ]
        if unknown := [name for name in kept if name not in names]:
            raise ValueError(
                f"keep names {listing(unknown)}, which X lacks: it has {listing(names)}."
            )
        forced = tuple(j for j, n in enumerate(names) if n in (*kept, *variance) and n not in aside)
        return forced, tuple(j for j, name in enumerate(names) if name in aside)

    def _penalty(self, count: int) -> float:
        return float({"aic": 2.0, "bic": np.log(count)}.get(self.criterion, self.criterion))  # type: ignore[arg-type]

    def _fit(self, sample: Sample) -> None:
        if "model_" in vars(self):
            self._fit_replicate(sample)
            return
        self._sample = sample = replace(sample.with_categories(), table=None)
        assert sample.features is not None
        features = named(sample.features)
        assert features.names is not None
        given = replace(sample, features=features)
        search = self._search = Search(self._template(), given, *self._needed(features.names))
        self._chosen = search.choose(self._choose, self._penalty(len(search.sample)), search.sample)
        self.selected_ = [features.names[j] for j in self._chosen]
        self.model_ = clone(search.template)._fit_inputs(
            search.with_only(self._chosen), None, None, None
        )
        self.domains_ = self.model_.domains_

    def _fit_replicate(self, sample: Sample) -> None:
        """The sample has the survey's rows and the features that were chosen, and another y."""
        chosen = self._search.choose(self._choose, self._penalty(len(sample)), sample)
        is_same = chosen == self._chosen
        self.model_ = self.model_._refit(sample) if is_same else self._search.fit(chosen, sample)
        self._chosen = chosen

    def _passed_on(self) -> Sample:
        sample = self.model_._passed_on()
        return replace(sample, steps=(*sample.steps[:-1], super()._passed_on().steps[-1]))

    def _own_rows(self) -> Rows:
        return self.model_._own_rows()

    def _fitted_values(self) -> FloatArray:
        return self.model_._fitted_values()

    def _in_place(self, estimates: Estimates) -> Estimates:
        return replace(estimates, steps=(*estimates.steps[:-1], self))

    def _estimate(self, rows: Rows, with_spread: bool = False) -> Estimates:
        if self._sample.is_simulated:
            all_candidates(rows, self._search)  # so that a lack shows whatever a replicate chooses
        rows = rows_for(self.model_, rows, self._search)
        return self._in_place(self.model_._estimate(rows, with_spread))

    def _transform(self, X: Any, groups: Any, N: Any) -> Estimates:
        features = self._sample.features
        assert features is not None
        table = None if isinstance(X, DomainFrame) else as_table(X)
        encoder = features.for_input(table).encoder
        if table is not None and encoder is None and column_names(table) is None:
            if isinstance(table, np.ndarray):  # an array holds every candidate, and all are checked
                features.for_input(table).read(table, type(self).__name__)
            X = select_columns(table, None, features.count, type(self).__name__)
            X = X if features.names is None else pd.DataFrame(X).set_axis(features.names, axis=1)
        # Unnamed features have one more transformer, which names them.
        count = (0 if encoder is None else len(encoder.transformers)) + (features.names is None)
        with transformers_ahead(count):
            return self._in_place(self.model_._transform(X, groups, N))


def _as_list(names: Any) -> list[Any]:
    if names is None:
        return []
    return [names] if isinstance(names, str | Integral) else list(names)
