"""Record a release's names for later releases to keep: python -m tests.compatibility.surface

``<version>-api.json`` has the public names and their arguments. ``<version>-modules.json`` has what
each module defines. Run this once per release. A file that exists is never written again.
"""

import ast
import inspect
import json
from functools import cached_property
from importlib import import_module
from pathlib import Path

import sklearn_sae

FOLDER = Path(__file__).parent
RELEASES = ["0.1.0", "0.2.0"]  # a version joins these when it is released
NAMESPACES = ["datasets", "diagnostics", "exceptions", "metrics", "model_selection", "pipeline"]
NAMESPACES += ["effects", "feature_selection", "plotting", "reporting", "sampling"]
# Inherited from scikit-learn, which decides their arguments. Only the names are recorded.
INHERITED = ["get_params", "set_params", "split"]
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
VARIADIC = ("VAR_POSITIONAL", "VAR_KEYWORD")


def parameters(function):
    """Each parameter's name and kind, its position if it has one, and whether it has a default."""
    found = [p for p in inspect.signature(function).parameters.values() if p.name != "self"]
    return [
        {
            "name": p.name,
            "kind": p.kind.name,
            "position": i if p.kind.name in POSITIONAL else None,
            "default": p.default is not p.empty,
        }
        for i, p in enumerate(found)
    ]


def describe(thing):
    """The record of a function, a class or any other value."""
    if not inspect.isclass(thing):
        return {"parameters": parameters(thing)} if callable(thing) else {}
    methods = {name: None for name in INHERITED if hasattr(thing, name)}
    properties = set(getattr(thing, "__dataclass_fields__", ()))
    package = thing.__module__.partition(".")[0]
    for owner in thing.__mro__:
        if owner.__module__.partition(".")[0] != package:
            continue
        for name, member in vars(owner).items():
            if name[0] == "_" and name not in ("__len__", "__getitem__", "__call__"):
                continue
            if isinstance(member, property | cached_property):
                properties.add(name)
            # scikit-learn adds set_fit_request and its like to each class.
            elif inspect.isroutine(getattr(thing, name)) and not name.endswith("_request"):
                methods[name] = parameters(getattr(thing, name))
    return {
        "parameters": None if issubclass(thing, BaseException) else parameters(thing),
        "methods": dict(sorted(methods.items())),
        "properties": sorted(name for name in properties if name[0] != "_"),
    }


def _broken_arguments(released, function):
    now = parameters(function)
    by_name, kinds = {p["name"]: p for p in now}, {p["kind"] for p in now}
    for old in released:
        name, new = old["name"], by_name.get(old["name"])
        if old["kind"] in VARIADIC:
            if old["kind"] not in kinds:
                yield f"argument {name} is gone"
        elif new is None or new["kind"] in VARIADIC:
            yield f"argument {name} is gone"
        elif old["position"] not in (None, new["position"]):
            yield f"argument {name} lost its position"
        elif new["kind"] == "POSITIONAL_ONLY" and old["kind"] != "POSITIONAL_ONLY":
            yield f"argument {name} is no longer a keyword"
        elif old["default"] and not new["default"]:
            yield f"argument {name} is now required"
    known = {p["name"] for p in released}
    for new in now:
        if new["name"] not in known and not new["default"] and new["kind"] not in VARIADIC:
            yield f"new argument {new['name']} is required"


def breaks(released, namespace, name):
    """Each way in which code written against the record of a name would now fail."""
    if not hasattr(namespace, name):
        return [f"{name} is gone"]
    thing, found = getattr(namespace, name), []
    if released.get("parameters") is not None:
        found += [f"{name}: {each}" for each in _broken_arguments(released["parameters"], thing)]
    for method, arguments in released.get("methods", {}).items():
        if not callable(function := getattr(thing, method, None)):
            found.append(f"{name}.{method} is gone")
        elif arguments is not None:
            found += [f"{name}.{method}: {each}" for each in _broken_arguments(arguments, function)]
    fields = getattr(thing, "__dataclass_fields__", ())
    for attribute in released.get("properties", ()):
        if attribute not in fields and not hasattr(thing, attribute):
            found.append(f"{name}.{attribute} is gone")
        elif inspect.isfunction(getattr(thing, attribute, None)):
            found.append(f"{name}.{attribute} is now a method")
    return found


def _assigned(node):
    if isinstance(node, ast.AnnAssign):
        return [node.target.id] if node.value else []
    if not isinstance(node, ast.Assign) or ast.unparse(node.value).startswith("TypeVar("):
        return []
    parts = (part for target in node.targets for part in getattr(target, "elts", [target]))
    return [part.id for part in parts if isinstance(part, ast.Name)]


def defined_in(path):
    """All classes of a source file, and its functions and constants without an underscore."""
    body = ast.parse(Path(path).read_text("utf-8")).body
    functions = [node.name for node in body if isinstance(node, ast.FunctionDef)]
    return {
        "classes": [node.name for node in body if isinstance(node, ast.ClassDef)],
        "functions": [name for name in dict.fromkeys(functions) if name[0] != "_"],
        "constants": [name for node in body for name in _assigned(node) if name[0] != "_"],
    }


def public_api():
    api = {}
    for path in ["sklearn_sae", *(f"sklearn_sae.{name}" for name in NAMESPACES)]:
        module = import_module(path)
        names = getattr(module, "__all__", None)
        if names is None:
            defined = defined_in(module.__file__).values()
            names = [name for kind in defined for name in kind if name[0] != "_"]
        api |= {f"{path}.{name}": describe(getattr(module, name)) for name in sorted(names)}
    return api


def modules():
    root, found = Path(sklearn_sae.__file__).parent, {}
    for path in sorted(root.rglob("*.py")):
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        found[name.removesuffix(".__init__")] = defined_in(path)
    return found


def released(kind):
    """Every release's entries of this kind, as (version, dotted name, record)."""
    return [
        (path.name.rpartition("-")[0], name, record)
        for path in sorted(FOLDER.glob(f"*-{kind}.json"))
        for name, record in json.loads(path.read_text("utf-8")).items()
    ]


if __name__ == "__main__":
    for kind, build in {"api": public_api, "modules": modules}.items():
        path = FOLDER / f"{sklearn_sae.__version__}-{kind}.json"
        if not path.exists():
            lines = [f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in build().items()]
            path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
