"""Follow scikit-learn's metadata requests, where the user has switched routing on."""

from collections.abc import Mapping
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.utils.metadata_routing import (
    MetadataRouter,
    MethodMapping,
    get_routing_for_object,
    process_routing,
)


def is_routing() -> bool:
    """Whether metadata routing is on."""
    return bool(get_config()["enable_metadata_routing"])


def requested(step: BaseEstimator, method: str, params: Mapping[str, Any]) -> dict[str, Any]:
    """Those of ``params`` that a step's method requests, under the method's own names for them."""
    mapping = MethodMapping().add(caller=method, callee=method)
    router = MetadataRouter(owner="SurveyPipeline").add(step=step, method_mapping=mapping)
    wanted = {name: params[name] for name in router.consumes(method, params)}
    return dict(process_routing(router, method, **wanted)["step"][method]) if wanted else {}


def requests_of(step: BaseEstimator, method: str) -> dict[str, bool | str | None]:
    """For each argument of a method: True, False, an alias, or None where the user has not said."""
    routing = get_routing_for_object(step)
    if isinstance(routing, MetadataRouter):
        return {}
    return dict(getattr(routing, method).requests)


def arguments_for(step: BaseEstimator, method: str, params: Mapping[str, Any]) -> dict[str, Any]:
    """``params`` with a step's aliases resolved, and without those that it declines.

    Unlike in a stock pipeline, an argument on which the step has no request goes through.
    """
    given = {name: value for name, value in params.items() if value is not None}
    if not is_routing():
        return given
    said = {name: r for name, r in requests_of(step, method).items() if r is not None}
    rest = {k: v for k, v in given.items() if k not in said and k not in said.values()}
    return rest | requested(step, method, given)
