"""Refit a model in R's mcglm, and compare every number."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError
from pymcglm._quiet import held_warnings
from pymcglm.display.table import Table
from pymcglm.moments.fit import fit_problem
from pymcglm.moments.model import Model
from pymcglm.moments.problem import prepare
from pymcglm.moments.result import McGLMResult
from pymcglm.rcompat import criteria, tables
from pymcglm.rcompat.agreement import Difference, differences, slack_for
from pymcglm.rcompat.bridge import RSession
from pymcglm.rcompat.for_r import model_for_r

AGREES, FAILS = "agrees", "FAILS"
_NUMERICAL = "iterations|definite|singular|chol|missing value|NaN|finite|lapack"
_TYPES = ("I", "II", "III")


class Crosscheck(Table):
    """A table with the columns quantity, r, ours, difference and verdict."""

    @property
    def passed(self) -> bool:
        """Whether R's estimates were compared, and every difference is a known one."""
        compared = self.frame["quantity"].str.startswith("estimate").any()
        return bool(compared and (self.frame["verdict"] != FAILS).all())


def crosscheck(fit: McGLMResult) -> Crosscheck:
    """Refit a McGLM in R's mcglm, through rpy2, and compare the two.

    The table covers the design matrices, estimates, standard errors, fitted values, criteria and
    htmcglm's tables. For a matrix, it shows the entry that differs most. A verdict is "agrees",
    "known: ..." with the reason, "not run: ...", or "FAILS". It needs R, its package mcglm, and
    ``pip install 'pymcglm[r]'``.
    """
    if not isinstance(fit, McGLMResult):
        raise InputError("crosscheck takes a fit from mcglm(). R's mcglm has no likelihood models.")
    if not fit.converged:
        raise InputError(f"There is nothing to check: the fit did not converge. {fit._failure}")
    session = RSession()
    versions = {"R": session.version("base"), "mcglm": session.require("mcglm")}
    versions["htmcglm"] = session.version("htmcglm")
    ours, model = fit.with_cov("model"), fit._fitted.problem.in_memory("crosscheck")
    same_terms = all(each.mean.names == model.outcomes[0].mean.names for each in model.outcomes)
    kinds = ["anova", *["manova"] * (same_terms and len(model.outcomes) > 1)]
    tests = [f"mc_{table}_{kind}" for table in kinds for kind in _TYPES] * bool(versions["htmcglm"])
    wanted = ["estimates", "std_errors", "gof", "ESS", *tests]
    answer = session.call("crosscheck", model_for_r(fit._fitted), wanted)
    rows = list(_design_rows(model, answer["designs"]))
    notes = [", ".join(f"{name} {version}" for name, version in versions.items() if version) + "."]
    if "error" in answer:
        numerical = re.search(_NUMERICAL, answer["error"], re.IGNORECASE)
        verdict = "known: R did not converge" if numerical else FAILS
        rows.append(_note_row(f"R's fit ({answer['error']})", verdict))
    else:
        with held_warnings():  # R's invalid errors are in the table
            rows += _result_rows(ours, answer, versions["mcglm"])
        notes += ["R converged only when started near our estimates."] * (answer["start"] > 1)
    if not versions["htmcglm"]:
        rows.append(_note_row("htmcglm's tables", 'not run: in R, install.packages("htmcglm")'))
    frame = pd.DataFrame(rows, columns=["quantity", "r", "ours", "difference", "verdict"])
    counts = frame["verdict"].str.split(":").str[0].value_counts()
    notes.insert(0, "Verdicts: " + ", ".join(f"{name} ({n})" for name, n in counts.items()) + ".")
    notes += ["R has no robust covariance: the model-based one is compared."] * (
        fit._choice.kind != "model"
    )
    return Crosscheck(frame, "Cross-check against R", notes)


def _note_row(quantity: str, verdict: str) -> list[Any]:
    return [quantity, np.nan, np.nan, np.nan, verdict]


def _row(quantity: str, found: Difference, otherwise: str = FAILS) -> list[Any]:
    verdict = AGREES if found.agrees else otherwise
    if not isinstance(found.ours, int | float):
        return _note_row(f"{quantity}: {found.theirs} and {found.ours}", verdict)
    return [quantity, found.theirs, found.ours, found.ours - found.theirs, verdict]


def _worst(theirs: np.ndarray, ours: np.ndarray, slack: float) -> Difference:
    at = np.argmax(np.abs(ours - theirs) / (1e-5 * np.abs(theirs) + slack))
    return next(differences("", float(theirs.flat[at]), float(ours.flat[at]), slack))


def _design_rows(model: Model, designs: list[dict[str, Any]]) -> Iterator[list[Any]]:
    for outcome, theirs in zip(model.outcomes, designs, strict=True):
        label, ours = (
            f"design of {outcome.name}",
            outcome.mean.design.matrix(model.evaluator, model.rows),
        )
        if theirs["names"] != outcome.mean.names:
            yield _note_row(f"{label}: R's columns are {', '.join(theirs['names'])}", FAILS)
        else:
            matrix = np.reshape(theirs["values"], ours.shape, order="F")
            yield _row(label, _worst(matrix, ours, 1e-12 * np.abs(ours).max()))


def _values(fit: McGLMResult, key: str) -> Any:
    if key in ("estimates", "std_errors"):
        return (fit.params if key == "estimates" else fit.bse).tolist()
    if key == "fitted":
        return fit.fittedvalues.to_numpy().T.ravel()
    if key == "ESS":
        return criteria.ESS(fit, verbose=False)["ESS"]
    result = criteria.gof(fit) if key == "gof" else getattr(tables, key)(fit, verbose=False)
    return records(result)


def records(tables: Any) -> Any:
    """Tables, or lists of them, as lists of rows."""
    if isinstance(tables, pd.DataFrame):
        return tables.to_dict("records")
    return [records(table) for table in tables]


def _in_rs_convention(fit: McGLMResult) -> McGLMResult:
    statement = fit._fitted.problem.statement
    if statement.convention == "r":
        return fit
    weights = statement.weights
    if weights is not None:  # R would keep the rows of weight zero, which we dropped
        weights = np.full(len(statement.frame), np.nan)
        weights[fit._estimates.rows] = fit._fitted.problem.model.weights
    return fit_problem(prepare(replace(statement, convention="r", weights=weights)), fit.params)


def _result_rows(fit: McGLMResult, answer: dict[str, Any], version: str) -> Iterator[list[Any]]:
    results, twin, names = answer["results"], _in_rs_convention(fit), fit.params.index
    theirs = np.array(answer["fitted"])
    slack = 1e-7 * np.abs(theirs).max()
    found, as_r = (_worst(theirs, _values(each, "fitted"), slack) for each in (fit, twin))
    yield _row("fitted values", found, _reason(fit, as_r, "fitted values", version))
    for key, result in results.items():
        if isinstance(result, dict):
            yield _note_row(key, f"not run: R stopped ({result['error']})")
            continue
        slack = slack_for(key, {}, fit.bse)
        both = [list(differences(key, result, _values(each, key), slack)) for each in (fit, twin)]
        for found, as_r in zip(*both, strict=True):
            if found.agrees and (isinstance(found.ours, str) or found.path.endswith("Df")):
                continue  # labels and df get a row only when they differ
            label = _label(found.path, key, result, names, fit._responses())
            yield _row(label, found, _reason(fit, as_r, label, version))


def _label(path: str, key: str, result: Any, names: pd.Index, responses: list[str]) -> str:
    head, _, column = path.partition(".")
    numbers = [int(part.rstrip("]")) for part in head.split("[")[1:]]
    if key in ("estimates", "std_errors") and numbers:
        return f"{key[:-1]} {names[numbers[0]]}"
    if not key.startswith("mc_") or not column:
        return column or path
    if "manova" in key:
        return f"{key} {result[numbers[0]]['Covariate']} {column}"
    return f"{key} {responses[numbers[0]]} {result[numbers[0]][numbers[1]]['Covariate']} {column}"


def _reason(fit: McGLMResult, as_r: Difference, label: str, version: str) -> str:
    """Why a value differs, given how it compares in R's convention."""
    if as_r.agrees:
        return "known: the convention"
    model, rest = (
        fit._fitted.problem.model,
        fit._estimates.parameters[fit._fitted.problem.layout.betas :],
    )
    from_variability = ["pKLIC", *(f"std_error {parameter.name}" for parameter in rest)]
    if version == "0.9.0" and label in from_variability:
        return "known: mcglm 0.9.0's dispersion errors"
    if _expm_of_noncommuting(model):
        return "known: R's derivative of expm is wrong when the Z do not commute"
    if "anova_II " in label and _type_2_catches_by_name(model, label):
        return "known: htmcglm finds interactions by substring"
    return FAILS


def _expm_of_noncommuting(model: Model) -> bool:
    probe = np.cos(np.arange(len(model.rows)) ** 2.0)
    for outcome in model.outcomes:
        matrices = [part.matrix for part in outcome.components] * (
            outcome.form.covariance.name == "expm"
        )
        for a, b in itertools.combinations(matrices, 2):
            one, other = a.times(b.times(probe)), b.times(a.times(probe))
            if np.abs(one - other).max() > 1e-10 * np.abs(one).max():
                return True
    return False


def _type_2_catches_by_name(model: Model, label: str) -> bool:
    for outcome in model.outcomes:
        terms, names = outcome.mean.design.terms, outcome.mean.names
        for term, other in itertools.permutations(terms, 2):
            caught = any(names[a] in names[b] for a in term.columns for b in other.columns)
            if f" {term.label} " in label and caught and not other.contains(term):
                return True
    return False
