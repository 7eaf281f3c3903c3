"""R's methods for a fit: coef, vcov, confint, fitted, residuals and summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError, check_choice, suggests_keywords
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.inference.parameters import ParameterIndex
from pymcglm.inference.wald import says_small_design
from pymcglm.moments import stacks
from pymcglm.moments.estimator.whitening import Whitened
from pymcglm.moments.fitted import rowwise

_TYPES = {"beta": "beta", "tau": "tau", "power": "power", "rho": "correlation"}
_COLUMNS = {
    "estimate": "Estimates",
    "std_error": "Std.error",
    "statistic": "Z value",
    "p_value": "Pr(>|z|)",
}


def checked_fit(object: Any) -> McGLMResult:
    if not isinstance(object, McGLMResult):
        raise InputError(f"Expected a fit from mcglm(), not {type(object).__name__}.")
    return object


def complete_fit(object: Any, what: str) -> McGLMResult:
    if checked_fit(object)._fitted.batched.census.has_gaps:
        raise InputError(
            f"R's mcglm has no missing responses, so it defines no {what} for this fit. Use the "
            "fit's own methods, or fit with missing='drop'."
        )
    return object


def codes(fit: McGLMResult) -> list[str]:
    return [parameter.code for parameter in checked_fit(fit)._estimates.parameters]


def from_one(numbers: Any, count: int, name: str) -> list[int]:
    """Positions from 0, given R's numbers from 1."""
    listed = np.ravel(numbers)
    if not len(listed) or not np.isin(listed, np.arange(1, count + 1)).all():
        raise InputError(f"{name} counts from 1 to {count}, as in R, but is {numbers!r}.")
    return [int(number) - 1 for number in listed]


def positions_of(fit: McGLMResult, given: Any, name: str) -> list[int]:
    """The positions of parameters given by code, by name, or by number from 1."""
    listed = [given] if isinstance(given, str) else list(np.ravel(given))
    if all(isinstance(each, str) for each in listed):
        return [ParameterIndex(fit._estimates.parameters).find(str(each)) for each in listed]
    return from_one(listed, len(codes(fit)), name)


@suggests_keywords
def coef(
    object: McGLMResult,
    std_error: bool = False,
    response: int | Sequence[int] | None = None,
    type: str | Sequence[str] = ("beta", "tau", "power", "correlation"),
) -> pd.DataFrame:
    """Estimates, Std.error if asked for, Parameters, Type and Response (counted from 1)."""
    tidy, names = checked_fit(object).tidy(test="chisq"), object._responses()
    types = [type] if isinstance(type, str) else list(type)
    for each in types:
        check_choice("type", each, list(_TYPES.values()))
    frame = pd.DataFrame(
        {
            "Estimates": tidy["estimate"],
            "Std.error": tidy["std_error"],
            "Parameters": tidy["code"],
            "Type": tidy["kind"].map(_TYPES).fillna("tau"),
            "Response": tidy["response"].map({name: r + 1.0 for r, name in enumerate(names)}),
        }
    )
    wanted = frame["Type"].isin(types)
    if response is not None:
        wanted &= (frame["Response"] - 1).isin(from_one(response, len(names), "response"))
    return frame[wanted].drop(columns=[] if std_error else "Std.error")


coefficients = coef


@suggests_keywords
def vcov(object: McGLMResult) -> pd.DataFrame:
    """The covariance matrix of the estimates, labelled by R's codes."""
    labels = codes(object)
    return object.cov_params().set_axis(labels).set_axis(labels, axis=1)


@suggests_keywords
def confint(object: McGLMResult, parm: Any = None, level: float = 0.95) -> pd.DataFrame:
    """Wald intervals. `parm` lists codes, or numbers from 1. The columns are named as R's are."""
    frame = checked_fit(object).conf_int(level=level).set_axis(codes(object))
    frame.columns = pd.Index([f"{tail:.10g}%" for tail in ((1 - level) / 2, (1 + level) / 2)])
    return frame if parm is None else frame.iloc[positions_of(object, parm, "parm")]


@suggests_keywords
def fitted(object: McGLMResult) -> pd.DataFrame:
    """The fitted means, with a column for each response."""
    return checked_fit(object).fittedvalues


@suggests_keywords
def residuals(object: McGLMResult, type: str = "raw") -> pd.DataFrame:
    """Raw, pearson or standardized residuals.

    R's standardized residuals are U'r, where C^-1 = U'U. They are not uncorrelated; those of
    ``fit.residuals("whitened")`` are.
    """
    check_choice("type", type, ["raw", "pearson", "standardized"])
    if type != "standardized":
        return checked_fit(object).residuals(type)
    solution = complete_fit(object, "standardized residuals")._fitted
    solution = solution.dense("R's standardized residual")

    def standardized(white: Whitened) -> np.ndarray:
        count, size, blocks = white.residuals.shape
        factors = np.array([stacks.blocks_first(own.factor()) for own in white.factored])
        raw = np.einsum("rbij,rjb->bri", factors, white.residuals).reshape(blocks, -1, 1)
        inverses = np.array([stacks.blocks_first(own.inverse_factor()) for own in white.factored])
        precision = np.einsum("rs,rbki,sbkj->brisj", solution.precision, inverses, inverses)
        root = np.linalg.cholesky(precision.reshape(blocks, count * size, -1))
        return (root @ raw).reshape(blocks, count, size).transpose(1, 2, 0)

    return object._by_response(rowwise.by_row(solution, standardized))


@suggests_keywords
def summary(
    object: McGLMResult,
    verbose: bool = True,
    print: Sequence[str] = ("Regression", "power", "Dispersion", "Correlation"),
) -> dict[str, Any]:
    """R's tables, keyed as its list is. With `verbose`, those named in `print` are printed."""
    tidy = checked_fit(object).tidy(test="chisq")
    table = tidy[list(_COLUMNS)].rename(columns=_COLUMNS)
    table.attrs["notes"] = [note for note in tidy.attrs["notes"] if not says_small_design(note)]
    parts = {"beta": "Regression", "power": "power", "tau": "Dispersion"}
    sections = [print] if isinstance(print, str) else list(print)
    for section in sections:
        check_choice("section", section, [*parts.values(), "Correlation"])
    result: dict[str, Any] = {}
    kinds = tidy["kind"].replace(["phi", "range"], "tau")
    text = list(object._estimates.warnings)
    for r, outcome in enumerate(object._fitted.batched.model.outcomes, start=1):
        form, tables = outcome.form, {}
        text.append(
            f"Response: {outcome.name}\nLink function: {form.link.name}\nVariance function: "
            f"{form.variance.name}\nCovariance function: {form.covariance.name}"
        )
        for kind, section in parts.items():
            own = (tidy["response"] == outcome.name) & (kinds == kind)
            if own.any():
                labels = tidy["term"][own] if kind == "beta" else range(1, own.sum() + 1)
                key = {"beta": "Regression", "power": "Power", "tau": "tau"}[kind]
                tables[key] = table[own].set_axis(list(labels))
                text += [f"{section}:\n{tables[key].to_string()}"] * (section in sections)
        result[f"Resp.Variable {r}"] = tables
    if (rho := tidy["kind"] == "rho").any():
        frame = pd.concat([tidy["code"].rename("Parameters"), table], axis=1)[rho]
        result["Correlation"] = frame.reset_index(drop=True)
        shown = f"Correlation:\n{frame.to_string(index=False)}"
        text += [shown] * ("Correlation" in sections)
    text.append(f"Rows: {object.nobs} used, {object.n_dropped} dropped as incomplete")
    show("\n\n".join(text), verbose)
    return result


def show(text: str, verbose: bool) -> None:
    if verbose:
        print(text)
