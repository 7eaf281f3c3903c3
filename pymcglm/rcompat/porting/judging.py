"""Judge R's saved numbers. A difference is known only if it goes when its cause is removed.

R stops once its steps are short, or at its limit, and so short of the root. That is the cause if
our estimating functions, at R's last point, are the ones that R saved, and if the number that we
compute at R's estimates is R's.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.display.crosscheck import AGREES, FAILS
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.estimator.estimating_functions import bias_correction
from pymcglm.moments.estimator.godambe import godambe
from pymcglm.moments.estimator.information import invert_information
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.moments.solver.steps import distance_from_root
from pymcglm.rcompat.agreement import OF_STANDARD_ERROR, RELATIVE, Difference, differences
from pymcglm.rcompat.for_r import expm_of_noncommuting
from pymcglm.rcompat.porting.r_objects import RValue
from pymcglm.rcompat.verdicts import Row, design_rows, in_full, note_row, value_row, worst

STOPPED_EARLY = "known: R stopped early"
NO_ROOT = "known: R did not converge"
WRONG_EXPM = "R's derivative of expm is wrong when the Z do not commute"
_DIAGONAL = "known: mcglm 0.9.0's dispersion errors"
_AT_THE_ROOT = 1e-3  # in standard errors; R's default tolerance seldom leaves it nearer

Found = dict[str, Difference]


def saved_numbers(saved: RValue) -> dict[str, Any]:
    """All that the check needs of R's fit, as plain data. It is stored with the refit."""
    estimates = np.concatenate([saved["Regression"].numbers(), saved["Covariance"].numbers()])
    size, betas = len(estimates), len(saved["Regression"].numbers())

    def history(name: str) -> Floats:
        parts = [saved[name + part] for part in ("Regression", "Covariance")]
        whole = all(len(part.shape) == 2 for part in parts)
        return np.hstack([part.array() for part in parts]) if whole else np.zeros((0, size))

    path, scores = history("Iteration"), history("Score")
    done = int(np.isfinite(path).all(axis=1).sum())
    variability = saved["joint_variability"].array()
    between = np.triu(variability[betas:, betas:], 1) if variability.ndim == 2 else np.ones(1)
    return {
        "designs": [
            {"names": x.column_names(), "values": x.numbers()} for x in saved["list_X"].parts()
        ],
        "estimates": estimates,
        "vcov": saved["vcov"].numbers().reshape(size, size, order="F"),
        "fitted": saved["fitted"].numbers(),
        "last_points": path[:done][-2:],
        "last_scores": scores[:done][-1:],
        "iterations": done,
        "at_limit": done == len(path),
        "diagonal_variability": size > betas + 1 and not between.any(),
    }


def _scales(covariance: Floats) -> Floats:
    return np.sqrt(np.abs(np.nan_to_num(np.diag(covariance))))


def gap_in_errors(fit: McGLMResult, estimates: Floats) -> float:
    scales = np.maximum(_scales(fit._estimates.reported_covariance), 1e-300)
    with np.errstate(over="ignore"):
        return float(np.max(np.abs(fit.params.to_numpy() - estimates) / scales))


def at_point(batched: BatchedModel, estimates: Floats) -> FittedModel | None:
    """The model at other estimates than its own; None if they are not valid."""
    with contextlib.suppress(np.linalg.LinAlgError, ValueError):
        if (equations := batched.system.evaluate(batched.layout.working(estimates))) is not None:
            spread = godambe(batched.system, equations, "r")
            return FittedModel(batched, equations.theta, *spread).knowing(equations)
    return None


def _with_rs_cross_terms(fitted: FittedModel, vcov: Floats) -> FittedModel:
    """R's covariance of beta with the rest is zero at the root, but not short of it."""
    layout, covariance = fitted.batched.layout, fitted.covariance.copy()
    betas, rest = slice(layout.betas), slice(layout.betas, None)
    back = np.linalg.inv(layout.jacobian(fitted.theta))
    covariance[rest, betas] = back[rest, rest] @ vcov[rest, betas] @ back[betas, betas].T
    covariance[betas, rest] = covariance[rest, betas].T
    return replace(fitted, covariance=covariance)


def _with_diagonal_variability(fitted: FittedModel) -> FittedModel:
    rest = slice(fitted.batched.layout.betas, None)
    jacobian = fitted.batched.layout.jacobian(fitted.theta)[rest, rest]
    back = np.linalg.inv(jacobian)
    variability = jacobian.T * np.diag(back.T @ fitted.variability @ back) @ jacobian
    inverse, covariance = (
        np.linalg.inv(fitted.equations.lambda_information),
        fitted.covariance.copy(),
    )
    covariance[rest, rest] = inverse @ variability @ inverse
    return replace(fitted, covariance=covariance, variability=variability)


class Judge:
    """Our fit beside R's numbers for it."""

    def __init__(self, fit: McGLMResult, numbers: dict[str, Any]) -> None:
        self.fit, self.numbers, self.batched = fit, numbers, fit._fitted.batched
        self.gap = gap_in_errors(fit, numbers["estimates"])
        self.unlike: str | None = numbers.get("unlike")

    @functools.cached_property
    def at_rs_estimates(self) -> FittedModel | None:
        return None if self.unlike else at_point(self.batched, self.numbers["estimates"])

    @functools.cached_property
    def distance(self) -> float:
        """The full step from R's estimates, by our estimating functions, in standard errors."""
        there = self.at_rs_estimates
        return np.inf if there is None else distance_from_root(self.batched.system, there.equations)

    @functools.cached_property
    def same_equations(self) -> bool:
        """Whether R's last scores are ours, and led to its estimates."""
        points, scores = self.numbers["last_points"], self.numbers["last_scores"]
        if len(points) < 2 or not len(scores) or self.at_rs_estimates is None:
            return False
        layout, system = self.batched.layout, self.batched.system
        betas, rest = slice(layout.betas), slice(layout.betas, None)
        # R's score of lambda is at the new beta, but its bias correction keeps the old J.
        between = np.concatenate([points[1, betas], points[0, rest]])
        old, new = (system.evaluate(layout.working(each)) for each in (points[0], between))
        if old is None or new is None:
            return False
        psi = np.concatenate([old.psi[betas], new.psi[rest]])
        if system.correct:
            change = np.subtract(*(invert_information(e.beta_information) for e in (old, new)))
            precision = layout.precision(new.theta)
            psi[rest] += bias_correction(new.sums, layout, system.pieces, precision, change)
        scale = np.concatenate([_scales(old.beta_information), _scales(new.lambda_information)])
        theirs = layout.jacobian(new.theta).T @ scores[0] / scale
        if not np.abs(psi / scale - theirs).max() <= 1e-6 + RELATIVE * np.abs(theirs).max():
            return False
        return bool(np.array_equal(points[1], self.numbers["estimates"]))

    @functools.cached_property
    def stages(self) -> list[tuple[str, McGLMResult]]:
        """Our fit with more and more of R's ways, and the verdict on a number that then agrees."""
        stages, there = [(AGREES, self.fit)], self.at_rs_estimates
        another_root = self.distance < 1e-6 and self.gap > 0.01
        if there is not None and self.same_equations and not another_root:
            there = _with_rs_cross_terms(there, self.numbers["vcov"])
            stages.append(
                (AGREES if self.gap < _AT_THE_ROOT else STOPPED_EARLY, McGLMResult(there))
            )
        if self.numbers["diagonal_variability"]:
            stages.append(
                (_DIAGONAL, McGLMResult(_with_diagonal_variability(stages[-1][1]._fitted)))
            )
        return stages

    @functools.cached_property
    def wrong_expm(self) -> bool:
        return expm_of_noncommuting(self.batched.model)

    @property
    def mended_cause(self) -> str:
        return self.unlike or WRONG_EXPM

    def notes(self) -> list[str]:
        ending = "its limit of" if self.numbers["at_limit"] else "its tolerance, after"
        if self.unlike or self.gap < _AT_THE_ROOT:
            return []
        said = "are" if self.same_equations else "are not"
        return [
            f"R stopped at {ending} {self.numbers['iterations']} iterations. Our estimating "
            f"functions {said} the ones that it saved there. By them, the next full step is "
            f"{self.distance:.2g} standard errors, and our estimates lie within "
            f"{self.gap:.2g} of R's."
        ]

    def compared(self, fit: McGLMResult) -> Found:
        theirs = self.numbers
        found: Found = {}
        scales, names = _scales(theirs["vcov"]), list(fit.params.index)
        with np.errstate(invalid="ignore"):
            errors = np.sqrt(np.diag(theirs["vcov"]))
        for label, r, ours, slack in (
            ("estimate", theirs["estimates"], fit.params, OF_STANDARD_ERROR * scales),
            ("std_error", errors, fit.bse, 0 * scales),
        ):
            pairs = differences("", r.tolist(), ours.tolist(), slack)
            found |= {f"{label} {name}": each for name, each in zip(names, pairs, strict=True)}
        covariance = fit._estimates.reported_covariance
        found["vcov"] = worst(theirs["vcov"], covariance, RELATIVE * np.outer(scales, scales))
        means = fit.fittedvalues.to_numpy().T
        if means.size == theirs["fitted"].size:
            slack = 1e-7 * np.abs(means).max(axis=1, keepdims=True)
            found["fitted values"] = worst(theirs["fitted"].reshape(means.shape), means, slack)
        return found

    def rows(self, mended: "Judge | None" = None) -> list[Row]:
        """`mended` has R's fit again, without the cause that `mended_cause` names."""
        rows = [] if self.unlike else list(design_rows(self.batched.model, self.numbers["designs"]))
        if not self.fit.converged:
            rootless = self.same_equations and self.distance > _AT_THE_ROOT
            verdict = NO_ROOT if rootless else self.otherwise(mended is None)
            return [*rows, note_row(f"our fit did not converge ({self.fit._failure})", verdict)]
        explained = mended is not None and all(map(_is_sound, mended.rows()))
        otherwise = f"known: {self.mended_cause}" if explained else self.otherwise(mended is None)
        return rows + judged(lambda fits: self.compared(fits[0]), [self], lambda: otherwise)

    def otherwise(self, cannot_mend: bool) -> str:
        """The verdict on a difference that nothing explains."""
        if self.unlike:
            return f"not run: {self.unlike}"
        if cannot_mend and self.wrong_expm and not self.same_equations:
            return f"not run: {WRONG_EXPM}, and only its script can be run with the true one"
        return FAILS


def _is_sound(row: Row) -> bool:
    return bool(row[-1] == AGREES or (row[-1].startswith("known") and row[-1] != NO_ROOT))


def by_stage(judges: Sequence[Judge]) -> Iterator[tuple[str, list[McGLMResult]]]:
    """The stages of several fits at once. The first costs nothing, and is often enough."""
    yield AGREES, [judge.fit for judge in judges]
    for depth in range(1, max(len(judge.stages) for judge in judges)):
        verdicts, fits = zip(*(judge.stages[: depth + 1][-1] for judge in judges), strict=True)
        yield next((each for each in verdicts if each != AGREES), AGREES), list(fits)


def judged(
    compare: Callable[[list[McGLMResult]], Found],
    judges: Sequence[Judge],
    otherwise: Callable[[], str],
) -> list[Row]:
    """A row for each number, with our own fit's value and the first verdict that it earns."""
    stages = by_stage(judges)
    own = compare(next(stages)[1])
    verdicts = {label: AGREES for label, each in own.items() if each.agrees}
    for label, each in own.items():
        if (
            label not in verdicts
            and isinstance(each.ours, str)
            and in_full([each.ours]) == in_full([str(each.theirs)])
        ):
            verdicts[label] = "known: R prints the same names otherwise"
    while len(verdicts) < len(own) and (stage := next(stages, None)):
        with contextlib.suppress(InputError, np.linalg.LinAlgError):
            found = compare(stage[1])
            verdicts = {k: stage[0] for k in own if k in found and found[k].agrees} | verdicts
    rest = otherwise() if len(verdicts) < len(own) else FAILS
    return [value_row(label, each, verdicts.get(label, rest)) for label, each in own.items()]


def verdict_frame(rows: list[Row]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=["quantity", "r", "ours", "difference", "verdict"])
