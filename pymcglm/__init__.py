"""Regression and hypothesis tests for several, non-normal, correlated responses."""

from pymcglm import datasets
from pymcglm._errors import ConvergenceWarning, FitWarning, InputError
from pymcglm.likelihood.censoring import RightCensored, TypeI, TypeII
from pymcglm.likelihood.families import GeneralizedT, Kotz, PowerExponential, StudentT
from pymcglm.likelihood.fit import gumbel, symmetric
from pymcglm.likelihood.result import LikelihoodResult
from pymcglm.moments.compare import compare
from pymcglm.moments.fit import mcglm
from pymcglm.moments.result import McGLMResult
from pymcglm.moments.specification import Response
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
    "symmetric",
]
