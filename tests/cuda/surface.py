"""Prints, as JSON, the public names and parameters of whichever ``cupy`` is first on the path.

With JSON of that form on standard input, it looks up just those names; one that is missing is left out.
"""

import inspect
import json
import pkgutil
import sys
import types

MODULES = ("cupy", "cupy.linalg", "cupy.cuda", "cupyx", "cupyx.scipy.sparse")


def parameters(value):
    try:
        return [[p.name, p.kind.name] for p in inspect.signature(value).parameters.values() if p.name != "self"]
    except (TypeError, ValueError):
        return None


def offered(prefix, owner):
    for name in dir(owner):
        value = getattr(owner, name)
        borrowed = getattr(value, "__module__", None) in ("types", "cupy._state")
        if not name.startswith("_") and not isinstance(value, types.ModuleType) and not borrowed:
            yield f"{prefix}.{name}", value
        is_ours = isinstance(value, type) and value.__module__.startswith("cupy")
        if not name.startswith("_") and (is_ours or isinstance(value, types.SimpleNamespace)):
            yield from offered(f"{prefix}.{name}", value)


def find(name):
    try:
        return [(name, pkgutil.resolve_name(name))]
    except AttributeError:
        return []


if __name__ == "__main__":
    if wanted := sys.stdin.read():
        found = [pair for name in json.loads(wanted) for pair in find(name)]
    else:
        found = [pair for module in MODULES for pair in offered(module, pkgutil.resolve_name(module))]
    print(json.dumps({name: parameters(value) for name, value in found}))
