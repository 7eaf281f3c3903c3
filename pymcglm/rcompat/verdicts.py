"""Judge each of R's numbers. A difference is known only if it goes when its cause is removed."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.display.crosscheck import AGREES, FAILS
from pymcglm.moments.model.bound import BoundModel
from pymcglm.rcompat import criteria, tables
from pymcglm.rcompat.agreement import Difference, differences, slack_for
from pymcglm.rcompat.for_r import expm_of_noncommuting

Row = list[Any]
SUBSTRINGS = "htmcglm finds interactions by substring, and agrees once the columns are renamed"
_ESCAPE = re.compile(r"<U\+([0-9A-F]{4,8})>")
_EXPONENT = re.compile(r"\d(\.\d+)?e\+\d\d")


def note_row(quantity: str, verdict: str) -> Row:
    return [quantity, np.nan, np.nan, np.nan, verdict]


def _row(quantity: str, found: Difference, otherwise: str = FAILS) -> Row:
    return value_row(quantity, found, AGREES if found.agrees else otherwise)


def value_row(quantity: str, found: Difference, verdict: str) -> Row:
    if not all(isinstance(side, int | float) for side in (found.theirs, found.ours)):
        return note_row(f"{quantity}: {found.theirs} and {found.ours}", verdict)
    return [quantity, found.theirs, found.ours, found.ours - found.theirs, verdict]


def worst(theirs: np.ndarray, ours: np.ndarray, slack: Any) -> Difference:
    slack = np.broadcast_to(slack, ours.shape) + 1e-300
    with np.errstate(all="ignore"):
        shares = np.abs(ours - theirs) / (1e-5 * np.abs(theirs) + slack)
    at = np.argmax(np.where(np.isnan(ours) & np.isnan(theirs), 0, shares))
    return next(differences("", float(theirs.flat[at]), float(ours.flat[at]), slack.flat[at]))


def in_full(names: list[str]) -> list[str]:
    """Without what only R's printing decides: exponents, spacing, and its locale's escapes."""
    spelt = (_EXPONENT.sub(lambda number: f"{float(number[0]):.0f}", name) for name in names)
    spelt = (_ESCAPE.sub(lambda code: chr(int(code[1], 16)), name) for name in spelt)
    return ["".join(name.split()).replace("`", "") for name in spelt]


def design_rows(model: BoundModel, designs: list[dict[str, Any]]) -> Iterator[Row]:
    for outcome, theirs in zip(model.outcomes, designs, strict=True):
        label, names = f"design of {outcome.name}", outcome.mean.names
        alike = in_full(theirs["names"]) == in_full(names)
        if theirs["names"] != names:
            verdict = "known: R prints the same names otherwise" if alike else FAILS
            yield note_row(f"{label}: R's columns are {', '.join(theirs['names'])}", verdict)
        if alike:
            ours = outcome.mean.design.matrix(model.evaluator, model.rows)
            matrix = np.reshape(theirs["values"], ours.shape, order="F")
            yield _row(label, worst(matrix, ours, 1e-10 * np.abs(ours).max(axis=0)))


def records(tables: Any) -> Any:
    """Tables, or lists of them, as lists of rows."""
    if isinstance(tables, pd.DataFrame):
        return tables.to_dict("records")
    return [records(table) for table in tables]


def _values(fit: McGLMResult, key: str) -> Any:
    if key in ("estimates", "std_errors"):
        return (fit.params if key == "estimates" else fit.bse).tolist()
    if key == "ESS":
        return criteria.ESS(fit, verbose=False)["ESS"]
    result = criteria.gof(fit) if key == "gof" else getattr(tables, key)(fit, verbose=False)
    return records(result)


def _compared(fit: McGLMResult, key: str, theirs: Any, errors: pd.Series) -> dict[str, Difference]:
    """By path. It is empty where R stopped."""
    if theirs is None or isinstance(theirs, dict):
        return {}
    if key == "fitted":
        ours = fit.fittedvalues.to_numpy().T
        scale = np.abs(ours).max(axis=1, keepdims=True)
        return {"fitted values": worst(np.reshape(theirs, ours.shape), ours, 1e-7 * scale)}
    found = differences(key, theirs, _values(fit, key), slack_for(key, {}, errors))
    return {each.path: each for each in found}


def result_rows(fit: McGLMResult, twin: McGLMResult, answer: dict[str, Any]) -> Iterator[Row]:
    """`twin` is the fit in R's convention."""
    model, errors = fit._fitted.batched.model, fit.bse.fillna(twin.bse)
    dispersion = fit.params.index[fit._fitted.batched.layout.betas :]
    from_variability = {"pKLIC", *(f"std_error {name}" for name in dispersion)}
    other_root = len(model.outcomes) > 1 and model.blocks.sizes.max() > 1
    wrong_expm = expm_of_noncommuting(model)
    for key, result in answer["results"].items():
        mended = answer["mended"].get(key)
        found = _compared(fit, key, result, errors)
        as_r, as_mended = (_compared(twin, key, each, errors) for each in (result, mended))
        if not found:
            yield note_row(key, f"not run: R stopped ({result['error']})")
        for path, own in found.items():
            if own.agrees and (isinstance(own.ours, str) or path.endswith("Df")):
                continue  # labels and df get a row only when they differ
            label = _label(path, key, result, fit)
            conventions_differ = twin is not fit and (other_root or label in from_variability)
            reason = FAILS
            if isinstance(own.ours, str) and in_full([own.ours]) == in_full([str(own.theirs)]):
                reason = "known: R prints the same names otherwise"
            elif as_r[path].agrees:
                reason = "known: the convention" if conventions_differ else FAILS
            elif _explained(path, as_mended) and (conventions_differ or _same(own, as_r[path])):
                reason = f"known: {_fault(key, wrong_expm)}"
            yield _row(label, own, reason)


def _explained(path: str, as_mended: dict[str, Difference]) -> bool:
    """A table of another shape is one difference, and all of its mended form must agree."""
    parts = [each for own, each in as_mended.items() if own.startswith(path)]
    return bool(parts) and all(each.agrees for each in parts)


def _same(own: Difference, twins: Difference) -> bool:
    slack = 1e-5 * abs(own.ours - own.theirs) if isinstance(own.theirs, float) else 0.0
    return all(each.agrees for each in differences("", own.ours, twins.ours, np.nan_to_num(slack)))


def _fault(key: str, wrong_expm: bool) -> str:
    if wrong_expm:
        return "R's derivative of expm is wrong when the Z do not commute"
    if key.startswith("mc_"):
        return SUBSTRINGS
    return "mcglm 0.9.0's dispersion errors"


def _label(path: str, key: str, result: Any, fit: McGLMResult) -> str:
    head, _, column = path.partition(".")
    numbers = [int(part.rstrip("]")) for part in head.split("[")[1:]]
    if key in ("estimates", "std_errors") and numbers:
        return f"{key[:-1]} {fit.params.index[numbers[0]]}"
    if not key.startswith("mc_") or not column:
        return column or path
    if "manova" in key:
        return f"{key} {result[numbers[0]]['Covariate']} {column}"
    response = fit._responses()[numbers[0]]
    return f"{key} {response} {result[numbers[0]][numbers[1]]['Covariate']} {column}"
