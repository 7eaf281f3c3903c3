"""Regression and hypothesis tests for several, non-normal, correlated responses."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pymcglm import datasets
    from pymcglm import plots as plots
    from pymcglm import rcompat as rcompat
    from pymcglm._errors import ConvergenceWarning, FitWarning, InputError
    from pymcglm.likelihood.censoring import RightCensored, TypeI, TypeII
    from pymcglm.likelihood.families import GeneralizedT, Kotz, PowerExponential, StudentT
    from pymcglm.likelihood.fit import gumbel, symmetric
    from pymcglm.likelihood.result import LikelihoodResult
    from pymcglm.moments.compare import compare
    from pymcglm.moments.fit import mcglm
    from pymcglm.moments.result import McGLMResult
    from pymcglm.moments.specification import Response
    from pymcglm.report.reading.table import read_table
    from pymcglm.simulation.power import power_analysis
    from pymcglm.structures.grouped import Heteroscedastic, Identity, RandomEffects
    from pymcglm.structures.related import CAR, Known, Twin
    from pymcglm.structures.serial import InverseDistance, MovingAverage, RandomWalk, Unstructured

__version__ = "0.1.0"

__all__ = [
    "CAR",
    "ConvergenceWarning",
    "FitWarning",
    "GeneralizedT",
    "Heteroscedastic",
    "Identity",
    "InputError",
    "InverseDistance",
    "Known",
    "Kotz",
    "LikelihoodResult",
    "McGLMResult",
    "MovingAverage",
    "PowerExponential",
    "RandomEffects",
    "RandomWalk",
    "Response",
    "RightCensored",
    "StudentT",
    "Twin",
    "TypeI",
    "TypeII",
    "Unstructured",
    "compare",
    "datasets",
    "gumbel",
    "mcglm",
    "power_analysis",
    "read_table",
    "symmetric",
]

# Each name is imported on first use, so that the command line starts at once.
_HOMES = {
    "_errors": "ConvergenceWarning FitWarning InputError",
    "likelihood.censoring": "RightCensored TypeI TypeII",
    "likelihood.families": "GeneralizedT Kotz PowerExponential StudentT",
    "likelihood.fit": "gumbel symmetric",
    "likelihood.result": "LikelihoodResult",
    "moments.compare": "compare",
    "moments.fit": "mcglm",
    "moments.result": "McGLMResult",
    "moments.specification": "Response",
    "simulation.power": "power_analysis",
    "structures.grouped": "Heteroscedastic Identity RandomEffects",
    "structures.related": "CAR Known Twin",
    "structures.serial": "InverseDistance MovingAverage RandomWalk Unstructured",
    "report.reading.table": "read_table",
}
_SUBMODULES = ("datasets", "plots", "rcompat")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return importlib.import_module(f"pymcglm.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            value = globals()[name] = getattr(importlib.import_module(f"pymcglm.{home}"), name)
            return value
    raise AttributeError(f"module 'pymcglm' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *_SUBMODULES, "__version__"})
