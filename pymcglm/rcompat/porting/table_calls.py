"""Repeat a script's tests and tables, and set them beside R's."""

import functools
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.moments.estimator.batched import prepare
from pymcglm.rcompat import accessors, clustered, criteria, tables
from pymcglm.rcompat.agreement import RELATIVE, Difference, differences, rounding_of
from pymcglm.rcompat.fit_fields import fields
from pymcglm.rcompat.model_functions import mc_link_function
from pymcglm.rcompat.porting.judging import Found, Judge, by_stage, judged
from pymcglm.rcompat.porting.matrices import python_arguments
from pymcglm.rcompat.porting.r_objects import RValue
from pymcglm.rcompat.verdicts import SUBSTRINGS, Row, worst

_HOMES = {
    accessors: "summary coef confint vcov",
    criteria: "gof plogLik pAIC pBIC pKLIC ESS mc_sic mc_sic_covariance",
    clustered: "mc_robust_std mc_bias_corrected_std GOSHO RJC",
    tables: "anova mc_anova_I mc_anova_II mc_anova_III mc_manova mc_manova_I mc_manova_II "
    "mc_manova_III mc_anova_disp mc_manova_disp mc_anova_dispersion mc_manova_dispersion "
    "mc_linear_hypothesis mc_multcomp mc_mult_multcomp mc_conditional_test mc_compute_rho",
}
TABLES = {name: getattr(home, name) for home, names in _HOMES.items() for name in names.split()}
P_VALUES = ("Pr(>Chi)", "Pr(>|z|)", "p-value", "p.value")
_NEAR_ZERO = {"Z value": 1e-4, "Z.value": 1e-4, "Pr(>|z|)": 1e-8, "Tu": 1e-8}


@dataclass(frozen=True)
class TableCall:
    """One call, but for its fits."""

    name: str
    arguments: dict[str, Any]
    listed: bool  # whether it takes a list of fits

    @property
    def prints(self) -> bool:
        return "verbose" in inspect.signature(TABLES[self.name]).parameters

    def __call__(self, fits: Sequence[McGLMResult]) -> Any:
        quiet = {"verbose": False} if self.prints else {}
        return TABLES[self.name](list(fits) if self.listed else fits[0], **self.arguments, **quiet)


def read_call(record: RValue, frame: pd.DataFrame, count: int) -> TableCall:
    """`frame` is the first fit's data, and `count` its number of responses."""
    name, given = record["name"].text(), record["arguments"]
    ours = set(inspect.signature(TABLES[name]).parameters) - {"verbose", "print", "weights"}
    arguments = {k: _whole(v) for k, v in python_arguments(given).items() if k in ours}
    for key in ("p_var", "names", "idx_list", "names_list", "effect"):
        if given[key].kind == "VEC":  # R reads it by position, and no further than it needs
            parts = [np.ravel(_whole(part.plain())).tolist() for part in given[key].parts()]
            joint = name.startswith(("mc_manova", "mc_mult_"))
            arguments[key] = [each for part in parts for each in part] if joint else parts[:count]
    if isinstance(arguments.get("response"), list):  # coef's NA stands for the correlations
        arguments["response"] = [each for each in arguments["response"] if each == each]
    if name == "mc_sic_covariance":
        arguments["scope"] = [each.sparse() for each in given["scope"].parts()]
    if "id" in arguments:
        codes = pd.factorize(np.ravel(arguments["id"]))[0]
        alike = (c for c in frame if np.array_equal(pd.factorize(frame[c])[0], codes))
        arguments["id"] = next(alike, codes.tolist())
    return TableCall(name, arguments, bool(record["listed"].numbers().any()))


def _whole(value: Any) -> Any:
    """R writes whole numbers as doubles."""
    if isinstance(value, list):
        return [_whole(each) for each in value]
    return int(value) if isinstance(value, float) and value.is_integer() else value


def labelled_rows(table: pd.DataFrame, prefix: str, names: Sequence[Any] = ()) -> list[str]:
    """A distinct label for each row: its first text, or else its name or number."""
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    named = len(names) == len(table) and all(isinstance(name, str) for name in names)
    labels = list(table[texts[0]]) if texts else list(names) if named else []
    if len(set(labels)) < len(table):
        labels = [f"row {k + 1}" * (len(table) > 1) for k in range(len(table))]
    return [f"{prefix} {label}".strip() for label in labels]


def paired(theirs: Any, ours: Any, label: str = "") -> Iterator[tuple[str, str, Any, Any]]:
    """Each of R's values with ours, after where it lies and its column or name."""
    if isinstance(theirs, pd.DataFrame):
        if isinstance(ours, pd.DataFrame) and theirs.shape == ours.shape:
            rows = labelled_rows(theirs, label, list(ours.index))
            for k, column in enumerate(map(str, ours.columns)):
                cells = zip(rows, theirs.iloc[:, k].tolist(), ours.iloc[:, k].tolist(), strict=True)
                yield from ((row, column, first, second) for row, first, second in cells)
        else:
            yield label, "shape", str(theirs.shape), str(getattr(ours, "shape", None))
    elif isinstance(theirs, dict) and isinstance(ours, dict):
        for key, value in theirs.items():
            if isinstance(value, dict | pd.DataFrame):
                yield from paired(value, ours.get(key), f"{label} {key}".strip())
            else:
                yield label, key, value, ours.get(key)
    elif isinstance(theirs, list | dict) and isinstance(ours, list) and len(theirs) == len(ours):
        parts = theirs.values() if isinstance(theirs, dict) else theirs
        for k, pair in enumerate(zip(parts, ours, strict=True), start=1):
            yield from paired(*pair, f"{label} response {k}".strip() if len(ours) > 1 else label)
    else:
        yield label, "values", theirs, ours


def _difference(column: str, theirs: Any, ours: Any, slack: float) -> Difference:
    if not isinstance(ours, np.ndarray | pd.DataFrame | pd.Series):
        return next(differences("", theirs, ours, slack + _NEAR_ZERO.get(column, 0)))
    first, second = (np.squeeze(np.asarray(each, dtype=float)) for each in (theirs, ours))
    if first.shape != second.shape:
        return Difference("", str(first.shape), str(second.shape), np.inf)
    if np.ndim(ours) == 2 and list(ours.index) == list(ours.columns):  # type: ignore[union-attr]
        scales = np.sqrt(np.abs(np.diag(np.atleast_2d(first))))
        return worst(first, second, RELATIVE * np.outer(scales, scales).reshape(first.shape))
    return worst(first, second, 0.0)


def compared(call: TableCall, theirs: Any, fits: Sequence[McGLMResult]) -> Found:
    """Labels and degrees of freedom get a row only when they differ."""
    found = {}
    for place, column, first, second in paired(theirs, call(fits)):
        each = _difference(column, first, second, rounding_of(call.name, column) * len(fits))
        if not (each.agrees and (isinstance(second, str) or column in ("Df", "df", "Response"))):
            found[f"{place} {column}".strip()] = each
    return found


def _all_agree(call: TableCall, theirs: Any, fits: Sequence[McGLMResult]) -> bool:
    try:
        return all(each.agrees for each in compared(call, theirs, fits).values())
    except (InputError, np.linalg.LinAlgError):
        return False


def _sic_without_offset(fit: McGLMResult, scope: Any) -> list[float]:
    """psi_new' (J^-1)_new psi_new, with the fit's own C, but with no offset and no weights."""
    model, own, statistics = fit._fitted.batched.model, fields(fit), []
    coefficients = dict(zip(own.beta_names[0], own.Regression, strict=True))
    for term in np.ravel(scope):
        statement = fit._fitted.batched.statement
        larger = replace(statement.responses[0], formula=f"{own.linear_pred[0]} + {term}")
        mean = prepare(replace(statement, responses=[larger])).model.outcomes[0].mean
        new = np.array([name not in coefficients for name in mean.names])
        beta = [coefficients.get(name, 0.0) for name in mean.names]
        at = mc_link_function(
            beta, mean.design.matrix(model.evaluator, model.rows), None, own.link[0]
        )
        score = new * (at.D.T @ (own.inv_C @ (own.observed[:, 0] - at.mu)))
        statistics.append(float(score @ np.linalg.solve(at.D.T @ (own.inv_C @ at.D), score)))
    return statistics


def _ignores_offset(call: TableCall, theirs: Any, judge: Judge) -> bool:
    model = judge.batched.model
    has_either = model.weights is not None or model.outcomes[0].mean.offset is not None
    if call.name != "mc_sic" or len(model.outcomes) > 1 or not has_either:
        return False
    ours = _sic_without_offset(judge.stages[-1][1], call.arguments["scope"])
    return all(each.agrees for each in differences("", theirs["Tu"].tolist(), ours, 1e-8))


def call_rows(
    call: TableCall,
    record: RValue,
    judges: list[Judge],
    mended: list[Judge],
) -> list[Row]:
    """`mended` judges R's fits as the recorder fitted them again, if it did."""
    theirs = record["value"].plain()

    def otherwise() -> str:
        stages = by_stage(mended) if record["mended"] else ()
        if any(_all_agree(call, record["mended"].plain(), fits) for _, fits in stages):
            if refitted := [judge for judge in judges if judge not in mended]:
                return f"known: {refitted[0].mended_cause}"
            if "id" in call.arguments:
                return "known: R needs the stacked rows sorted by cluster, and agrees once they are"
            return f"known: {SUBSTRINGS}"
        if _ignores_offset(call, theirs, judges[0]):
            return "known: R's mc_sic ignores the fit's offset and weights"
        verdicts = [judge.otherwise(judge in mended) for judge in judges]
        return max(verdicts)  # one that is not run comes after FAILS

    return judged(functools.partial(compared, call, theirs), judges, otherwise)
