"""The modules that pickles of format 1 name, and that have since moved."""

import functools
import importlib
import sys
from types import ModuleType
from typing import Any

_FAMILIES = "likelihood.families."
_HOMES = {
    "moments.result": ["api.mcglm_result"],
    "moments.specification": ["moments.model.stated"],
    "likelihood.result": ["api.likelihood_result"],
    "likelihood.censoring": ["likelihood.model.censoring"],
    "likelihood.extreme_value": [_FAMILIES + "extreme_value"],
    "likelihood.lr_tables": ["likelihood.fitted.lr_tables"],
    "likelihood.families": [
        _FAMILIES + name for name in ("student", "power_exponential", "kotz", "logistic")
    ],
}


def moved_class(old: str, name: str) -> Any:
    for home in _HOMES[old] if name[0].isupper() else ():
        if found := getattr(importlib.import_module(f"pymcglm.{home}"), name, None):
            return found
    raise AttributeError(f"module 'pymcglm.{old}' has no attribute {name!r}")


def register() -> None:
    """likelihood.families is still a package, and asks `moved_class` itself."""
    for old in _HOMES.keys() - {"likelihood.families"}:
        module = sys.modules[f"pymcglm.{old}"] = ModuleType(f"pymcglm.{old}")
        vars(module)["__getattr__"] = functools.partial(moved_class, old)
