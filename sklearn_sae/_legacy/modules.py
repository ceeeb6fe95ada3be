"""Keeps the module paths of earlier releases importable, for their programs and their pickles."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "sklearn_sae."
_ENGINE = "models.area_level._engine"
_PACKAGES = ("data", "_nested_error", _ENGINE)
_MOVED = {
    **{f"_old_{name}": f"_legacy.{name}" for name in ("blocks", "modules", "parquet")},
    _ENGINE: "mixed",
    "models.poverty._calibration": "_legacy.discarded",
    **{
        f"{_ENGINE}.{name}": f"mixed.{name}"
        for name in "factor field inference marginal mixture parameters quadrature search".split()  # noqa: SIM905
    },
    f"{_ENGINE}.linear": "mixed.panel",
    f"{_ENGINE}.population": "models.area_level._populations",
    "_nested_error": "models._nested_error",
    "_nested_error.design": "models._nested_error.design",
    "_nested_error.fit": "models._nested_error.fit",
    "_nested_error.mse": "models._nested_error.mse",
    "_nested_error.prediction": "models._nested_error.prediction",
    "_nested_error.simulation": "models._nested_error.simulation",
    "benchmarking._sharing": "benchmarking._equations",
    "data": "inputs",
    "data.basis": "inputs.basis",
    "data.carrier": "carriers.carrier",
    "data.census": "frames.census",
    "data.draws": "carriers.draws",
    "data.encoding": "inputs.encoding",
    "data.estimates": "carriers.estimates",
    "data.extrapolation": "checks.extrapolation",
    "data.features": "inputs.features",
    "data.frame": "frames.frame",
    "data.labels": "inputs.labels",
    "data.limits": "inputs.limits",
    "data.messages": "inputs.messages",
    "data.parameters": "inputs.parameters",
    "data.partitions": "frames.partitions",
    "data.population": "frames.population",
    "data.protocol": "base.descriptions",
    "data.reading": "carriers.reading",
    "data.regions": "frames.regions",
    "data.rows": "carriers.rows",
    "data.sample": "carriers.sample",
    "data.scale": "scales",
    "data.tables": "inputs.tables",
    "models._area_level": "models.area_level._base",
    "models._area_scales": "scales",
    "models._cell_fit": "models.cells._fit",
    "models._cell_layout": "models.cells._layout",
    "models._cell_model": "models.cells._base",
    "models._cells": "models.cells._strata",
    "models._condensed_census": "models._census.condensed",
    "models._design_based": "models.design_based._base",
    "models._ebp_prediction": "models.poverty._prediction",
    "models._fay_herriot_fit": "models.area_level._fay_herriot_fit",
    "models._grouped_sample": "models.unit_level._grouped_sample",
    "models._indicators": "indicators.definitions",
    "models._learner": "models.unit_level._learner",
    "models._linked_census": "models._census.linked",
    "models._logistic_fit": "models.unit_level._logistic_fit",
    "models._moment_draws": "models._census.moment_draws",
    "models._monte_carlo": "models.poverty._monte_carlo",
    "models._neighbours": "models.space_time._neighbours",
    "models._nested_error_model": "models._nested_error.model",
    "models._normal_units": "models.poverty._normal_units",
    "models._periods": "inputs.periods",
    "models._regression_basis": "models._common.regression_basis",
    "models._repeated_surveys": "models.space_time._repeated_surveys",
    "models._robust_fit": "models.unit_level._robust_fit",
    "models._simulation": "models._common.simulation",
    "models._slope_filter": "models.space_time._slope_filter",
    "models._spatial_fit": "models.space_time._spatial_fit",
    "models._spatial_mse": "models.space_time._spatial_mse",
    "models._summary": "models._common.summary",
    "models._unit_blocks": "models._census.packed",
    "models._variance_function": "models.area_level._variance_function",
    "models.bayes_predictor": "models.unit_level.bayes_predictor",
    "models.direct": "models.design_based.direct",
    "models.eblup": "models.unit_level.eblup",
    "models.ebp": "models.poverty.ebp",
    "models.empirical_bayes": "models.area_level.empirical_bayes",
    "models.fay_herriot": "models.area_level.fay_herriot",
    "models.generalized_direct": "models.cells.generalized_direct",
    "models.generalized_expansion": "models.cells.generalized_expansion",
    "models.generalized_synthetic": "models.cells.generalized_synthetic",
    "models.greg": "models.design_based.greg",
    "models.kalman_filter": "models.space_time.kalman_filter",
    "models.logistic_ebp": "models.unit_level.logistic_ebp",
    "models.mixed_effects": "models.unit_level.mixed_effects",
    "models.robust_eblup": "models.unit_level.robust_eblup",
    "models.simple_bayes": "models.cells.simple_bayes",
    "models.space_time._periods": "inputs.periods",
    "models.spatial_fay_herriot": "models.space_time.spatial_fay_herriot",
    "models.synthetic": "models.cells.synthetic",
}
# Names that changed too, as (old module, old name): (module, name).
_RENAMED = {
    ("data.scale", "Scale"): ("scales", "BoxCox"),
    ("models._area_scales", "Identity"): ("scales", "Scale"),
    ("models._area_scales", "Log"): ("scales", "BoxCox"),
    ("models._unit_blocks", "UnitBlock"): ("models._census.packed", "PackedBlock"),
    ("data.partitions", "ParquetPartitions"): ("_legacy.parquet", "ParquetPartitions"),
    ("data.protocol", "Block"): ("_legacy.blocks", "Block"),
    ("data.census", "Units"): ("_legacy.blocks", "Units"),
    ("data.population", "Part"): ("_legacy.blocks", "Part"),
}


class _OldModules(MetaPathFinder, Loader):
    """Makes an empty module for an old path, which looks each name up in its new place."""

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        old = fullname.removeprefix(_PREFIX)
        if old == fullname or old not in _MOVED:
            return None
        return ModuleSpec(fullname, self, is_package=old in _PACKAGES)

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.removeprefix(_PREFIX)

        def find(name: str) -> Any:
            if f"{old}.{name}" in _MOVED:
                return import_module(f"{module.__name__}.{name}")
            place, name = _RENAMED.get((old, name), (_MOVED[old], name))
            new = import_module(_PREFIX + place)
            if name == "__all__":  # for a star import
                return [each for each in vars(new) if not each.startswith("_")]
            if name.startswith("__"):
                raise AttributeError(name)
            return getattr(new, name)

        vars(module)["__getattr__"] = find


def install() -> None:
    """Answer first, since an upgraded clone may still have an old folder of compiled files."""
    sys.meta_path.insert(0, _OldModules())
