"""What changes between R's results and those of pymcglm's own defaults."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._errors import InputError
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.moments.estimator.batched import prepare
from pymcglm.moments.solver.attempt import Control
from pymcglm.moments.solver.fit import fit_batched
from pymcglm.rcompat.porting.table_calls import P_VALUES, TableCall, paired
from pymcglm.rcompat.verdicts import in_full

COLUMNS = ["quantity", "r", "ours", "r_p_value", "our_p_value", "conclusion"]
LEVEL = 0.05
_TYPES = {"I": 1, "II": 2, "III": 3}


def under_defaults(fit: McGLMResult) -> McGLMResult:
    """The same model in the exact convention."""
    exact = prepare(replace(fit._fitted.batched.statement, convention="exact", from_r=None))
    with contextlib.suppress(InputError):
        if fit.converged and (near := fit_batched(exact, Control(fit.params))).failure is None:
            return McGLMResult(near)
    return McGLMResult(fit_batched(exact, Control()))


def _conclusion(theirs: float, ours: float) -> str:
    if (theirs < LEVEL) == (ours < LEVEL):
        return "same"
    return "CHANGES: " + ("now significant" if ours < LEVEL else "no longer significant")


def parameter_changes(numbers: dict[str, Any], exact: McGLMResult) -> Iterator[list[Any]]:
    """Estimates that move by 1% of a standard error, and standard errors that move by 1%."""
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(numbers["vcov"]))
        p_values = 2 * special.ndtr(-np.abs(numbers["estimates"] / errors))
    tidy = exact.tidy()
    ours = zip(
        exact.params.index, tidy["estimate"], tidy["std_error"], tidy["p_value"], strict=True
    )
    for k, (name, estimate, error, p) in enumerate(ours):
        tested = [p_values[k], p, _conclusion(p_values[k], p)]
        if error_moves := not abs(error - errors[k]) <= 0.01 * error:
            yield [f"std_error {name}", errors[k], error, *tested]
        moves = abs(estimate - numbers["estimates"][k]) > 0.01 * error
        if moves or (tested[-1] != "same" and not error_moves):
            yield [f"estimate {name}", numbers["estimates"][k], estimate, *tested]


def _changed(quantity: str, theirs: float, ours: float) -> Iterator[list[Any]]:
    conclusion = _conclusion(theirs, ours)
    if conclusion != "same" or abs(ours - theirs) > 1e-4 + 0.02 * theirs:
        yield [quantity, None, None, theirs, ours, conclusion]


def table_changes(call: TableCall, theirs: Any, exact: list[McGLMResult]) -> Iterator[list[Any]]:
    """The p-values that move: in the same test, and in the classical one of the same type."""
    if call.name == "summary":  # its tests are those of the parameters
        return
    for place, column, first, second in paired(theirs, call(exact)):
        if column in P_VALUES and isinstance(first, float):
            yield from _changed(place or "the test", first, second)
    table, _, kind = call.name.removeprefix("mc_").partition("_")
    if kind in _TYPES:
        frame: pd.DataFrame = getattr(exact[0], table)(_TYPES[kind]).frame
        responses = exact[0]._responses()
        for k, own in enumerate(theirs if isinstance(theirs, list) else [theirs]):
            several = table == "anova" and len(responses) > 1
            part = frame[frame["response"] == responses[k]] if several else frame
            classical = dict(zip(in_full(list(part["term"])), part["p_value"], strict=True))
            for term, p in zip(own.iloc[:, 0], own.iloc[:, -1], strict=True):
                if (key := in_full([term])[0]) in classical:
                    place = f"response {k + 1} " * several + term
                    yield from _changed(
                        f"{place}, by fit.{table}(type={_TYPES[kind]})", p, classical[key]
                    )
