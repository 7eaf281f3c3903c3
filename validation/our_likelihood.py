"""Run a saved call of `symmetric` or `gumbel`, and give results keyed as the saved ones are."""

from collections.abc import Callable
from typing import Any

import pandas as pd

import pymcglm as pm
from validation.saved import Case

_FAMILIES: dict[str, Any] = {
    "t": pm.StudentT,
    "generalized_t": pm.GeneralizedT,
    "power_exponential": pm.PowerExponential,
    "kotz": pm.Kotz,
}
_CENSORING: dict[str, Any] = {"I": pm.TypeI, "II": pm.TypeII, "right": pm.RightCensored}


def fit_call(call: dict[str, Any], data: pd.DataFrame) -> pm.LikelihoodResult:
    arguments = dict(call)
    if "family" in call:
        shape = dict(call["family"])
        name = shape.pop("name")
        arguments["family"] = _FAMILIES[name](**shape) if shape else name
    if "censoring" in call:
        scheme = dict(call["censoring"])
        arguments["censoring"] = _CENSORING[scheme.pop("type")](**scheme)
    function = {"symmetric": pm.symmetric, "gumbel": pm.gumbel}[arguments.pop("model")]
    return function(data=data, **arguments)  # type: ignore[operator]


def quantities(fit: pm.LikelihoodResult, case: Case) -> dict[str, Callable[[], Any]]:
    def test(saved: dict[str, Any]) -> dict[str, Any]:
        ours = fit.lr_test(saved["null"])
        return {key: value if key == "null" else getattr(ours, key) for key, value in saved.items()}

    return {
        "parameters": lambda: fit.params.index.tolist(),
        "estimates": lambda: fit.params.tolist(),
        "std_errors": lambda: fit.bse.tolist(),
        "loglik": lambda: fit.llf,
        "bias": lambda: fit.bias().tolist(),
        "lr_tests": lambda: [test(saved) for saved in case["results"]["lr_tests"]],
    }
