"""Refit a model in R's mcglm, and compare every number."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError
from pymcglm._quiet import held_warnings
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.display.crosscheck import Crosscheck
from pymcglm.moments.estimator.batched import prepare
from pymcglm.moments.solver.attempt import Control
from pymcglm.moments.solver.fit import fit_batched
from pymcglm.rcompat.accessors import complete_fit
from pymcglm.rcompat.bridge import RSession, r_source
from pymcglm.rcompat.for_r import model_for_r
from pymcglm.rcompat.porting.judging import Judge, verdict_frame
from pymcglm.rcompat.tables import refuse_aliases
from pymcglm.rcompat.verdicts import Row, design_rows, note_row, result_rows

_NUMERICAL = "iterations|definite|singular|chol|missing value|NaN|finite|lapack"
_TYPES = ("I", "II", "III")


def crosscheck(fit: McGLMResult) -> Crosscheck:
    """Refit a McGLM in R's mcglm, through rpy2, and compare the two.

    The table covers the design matrices, estimates, standard errors, fitted values, criteria and
    htmcglm's tables. For a matrix, it shows the entry that differs most. A verdict is "agrees",
    "known: ..." with the reason, "not run: ...", or "FAILS". A difference is known only if it
    goes when its cause is removed. It needs R, its package mcglm, and ``pip install 'pymcglm[r]'``.

    A fit from `read_fit` is compared with the numbers that R saved, which needs no R.
    """
    if not isinstance(fit, McGLMResult):
        raise InputError("crosscheck takes a fit from mcglm(). R's mcglm has no likelihood models.")
    if (saved := fit._fitted.batched.statement.from_r) is not None:
        with held_warnings():
            judge = Judge(fit.with_cov("model"), saved)
            return _table(fit, judge.rows(), "R's saved fit", judge.notes())
    if not fit.converged:
        raise InputError(f"There is nothing to check: the fit did not converge. {fit._failure}")
    if fit._fitted.batched.statement.fixed:
        raise InputError(
            "R's mcglm cannot fix a tau or a rho, so it cannot check a fit with fixed=. Fit "
            "without it, and give a fixed power as power=."
        )
    refuse_aliases(fit, "To check it, fit one factor with a level for each cell.")
    complete_fit(fit, "answer")
    session = RSession(r_source("crosscheck.R"))
    versions = {"R": session.version("base"), "mcglm": session.require("mcglm")}
    versions["htmcglm"] = session.version("htmcglm")
    ours, model = fit.with_cov("model"), fit._fitted.batched.in_memory("crosscheck")
    same_terms = all(each.mean.names == model.outcomes[0].mean.names for each in model.outcomes)
    kinds = ["anova", *["manova"] * (same_terms and len(model.outcomes) > 1)]
    tests = [f"mc_{table}_{kind}" for table in kinds for kind in _TYPES] * bool(versions["htmcglm"])
    wanted = ["fitted", "estimates", "std_errors", "gof", "ESS", *tests]
    notes = [", ".join(f"{name} {version}" for name, version in versions.items() if version) + "."]
    with held_warnings():  # R's invalid errors, and a failure in its convention, are in the table
        twin = _in_rs_convention(ours, ours.params)
        answer = session.call("crosscheck", model_for_r(ours, twin or ours), wanted)
        rows = list(design_rows(model, answer["designs"])) if "designs" in answer else []
        rows += _fit_rows(ours, twin, answer)
    notes += ["R converged only when started near our estimates."] * (answer.get("start", 1) > 1)
    if not versions["htmcglm"]:
        rows.append(note_row("htmcglm's tables", 'not run: in R, install.packages("htmcglm")'))
    return _table(fit, rows, "R", notes)


def _table(fit: McGLMResult, rows: list[Row], against: str, notes: list[str]) -> Crosscheck:
    frame = verdict_frame(rows)
    counts = frame["verdict"].str.split(":").str[0].value_counts()
    notes.insert(0, "Verdicts: " + ", ".join(f"{name} ({n})" for name, n in counts.items()) + ".")
    notes += ["R has no other covariance: the model-based one is compared."] * (
        fit._choice.kind != "model"
    )
    return Crosscheck(frame, f"Cross-check against {against}", notes)


def _fit_rows(fit: McGLMResult, twin: McGLMResult | None, answer: dict[str, Any]) -> list[Row]:
    if "error" in answer:
        # R's failure is known only if its equations defeat our solver too.
        rootless = twin is None and re.search(_NUMERICAL, answer["error"], re.IGNORECASE)
        verdict = "known: R did not converge" if rootless else "not run: R stopped"
        return [note_row(f"R's fit ({answer['error']})", verdict)]
    theirs = pd.Series(answer["results"]["estimates"], fit.params.index)
    return list(result_rows(fit, twin or _in_rs_convention(fit, theirs) or fit, answer))


def _in_rs_convention(fit: McGLMResult, start: pd.Series) -> McGLMResult | None:
    """None if it does not converge."""
    statement = fit._fitted.batched.statement
    if statement.convention == "r":
        return fit
    weights = statement.weights
    if weights is not None:  # R would keep the rows of weight zero, which we dropped
        weights = np.full(len(statement.frame), np.nan)
        weights[fit._estimates.rows] = fit._fitted.batched.model.weights
    try:
        as_r = prepare(replace(statement, convention="r", weights=weights, missing="drop"))
        twin = McGLMResult(fit_batched(as_r, Control(start)))
    except InputError:
        return None
    return twin if twin.converged else None
