"""Objects as JSON: a list in which each names a class of ``allowed`` and refers to earlier ones."""

from collections.abc import Callable
from functools import cached_property
from math import isfinite
from types import MethodType
from typing import Any

import numpy as np

from ..carriers.clusters import Clusters
from ..models._common.regression_basis import RegressionBasis
from .allowed import CLASSES, NAMES
from .archive import Archive, Unreadable
from .values import BUILDERS, taken_apart


def attributes(value: Any) -> dict[str, Any]:
    """What an object holds, less what it has only cached."""
    if isinstance(value, tuple):
        return value._asdict()  # type: ignore[attr-defined]
    return {
        name: each
        for name, each in vars(value).items()
        if not isinstance(getattr(type(value), name, None), cached_property)
    }


class Writer:
    """Collects ``objects`` and ``arrays``. ``state_of`` says what is saved of an object."""

    def __init__(self, state_of: Callable[[Any], dict[str, Any]]) -> None:
        self.objects: list[Any] = []
        self.arrays: list[np.ndarray] = []
        self._state_of = state_of
        self._written: dict[int, tuple[Any, Any]] = {}  # with the object, so that its id stays its

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            return {"scalar": [self(value.item()), value.dtype.str]}
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float and isfinite(value):
            return value
        if id(value) not in self._written:
            self._written[id(value)] = self._node(value), value
        return self._written[id(value)][0]

    def _node(self, value: Any) -> Any:
        if type(value) is np.ndarray and value.dtype != object:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if type(value) in NAMES:
            state = {name: self(each) for name, each in self._state_of(value).items()}
            self.objects.append([NAMES[type(value)], state])
            return {"object": len(self.objects) - 1}
        if isinstance(value, Clusters):  # they have a code for each record
            return {"clusters": []}
        if value is np.asarray:
            return {"unchanged": []}
        if isinstance(value, MethodType) and value.__func__ is RegressionBasis.transform:
            return {"in_basis": [self(value.__self__)]}
        if (found := taken_apart(value)) is not None:
            return {found[0]: [self(each) for each in found[1]]}
        name = getattr(value, "__name__", type(value).__name__)
        raise ValueError(
            f"save cannot store {name}: a saved file holds no code, and only the classes that the "
            "manual's page on stored models lists. Leave it out, or apply it to both tables "
            "beforehand. pickle stores any model, but with the survey's records."
        )


class Reader:
    """Makes the objects again, without calling any constructor of theirs."""

    def __init__(self, archive: Archive, objects: list[Any]) -> None:
        self.clusters: Clusters | None = None  # the stand-in survey's, once there is one
        self._archive, self._objects = archive, objects
        self._made: dict[tuple[str, int], Any] = {}

    def __call__(self, node: Any) -> Any:
        if node is None or isinstance(node, bool | int | float | str):
            return node
        ((kind, content),) = node.items()
        if kind in ("array", "object"):
            if (kind, content) not in self._made:
                make = self._archive.array if kind == "array" else self._object
                self._made[kind, content] = make(content)
            return self._made[kind, content]
        parts = [self(each) for each in content]
        if kind == "scalar":
            dtype = np.dtype(parts[1])
            return dtype.type(parts[0]) if dtype.kind in "biuf" else str(parts[0])
        if kind == "in_basis":
            return MethodType(RegressionBasis.transform, parts[0])
        if kind in ("clusters", "unchanged"):
            return self.clusters if kind == "clusters" else np.asarray
        return BUILDERS[kind](*parts)

    def _object(self, number: int) -> Any:
        name, fields = self._objects[number]
        if name not in CLASSES:
            raise Unreadable(f"This file names {name!r}, which no saved model may hold.")
        kind, state = CLASSES[name], {key: self(each) for key, each in fields.items()}
        if issubclass(kind, tuple):
            return kind(**state)
        if hidden := [key for key in state if key[:2] == "__" or callable(getattr(kind, key, 0))]:
            raise ValueError(f"It replaces the method {hidden[0]} of {name}.")
        made: Any = object.__new__(kind)
        vars(made).update(state)
        return made
