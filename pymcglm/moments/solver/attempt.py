"""One search for a root: from the start to a solution, and the cause if that is no root."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pymcglm._arrays import record
from pymcglm._errors import InputError
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.estimator.system import Equations
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.solver.boundary import mean_at_edge
from pymcglm.moments.solver.diagnosis import Cause, diagnose, separation
from pymcglm.moments.solver.independent import IndependentFit, fit_independent, mild_guess, refined
from pymcglm.moments.solver.start import centre_powers, starting_point
from pymcglm.moments.solver.steps import Solution, polish, solve

_MOST_TO_POLISH = 100  # parameters: each of Newton's steps evaluates the equations that often


@dataclass(frozen=True)
class Control:
    start: Any = None
    tol: float = 1e-8
    max_iter: int = 500
    first_step: float = 1.0


@record
class Attempt:
    batched: BatchedModel  # in the working parameters of the solution
    solution: Solution
    cause: Cause | None


def attempt(
    batched: BatchedModel, control: Control, report: Callable[[float], None] = lambda distance: None
) -> Attempt:
    model = batched.model
    fits = [_independent_start(batched, outcome) for outcome in model.outcomes]
    batched = batched.with_layout(centre_powers(batched, fits))
    system, sample = batched.system, batched.sample()
    first = starting_point(sample.system, model, fits, batched.parameters, control.start)
    if sample is not batched:
        first = _on_all_rows(batched, first)
    tol, max_iter, first_step = control.tol, control.max_iter, control.first_step
    if separated := separation(model, fits):
        # There may be no root; stop while the other estimates are still accurate.
        solution = solve(system, first, max(tol, 1e-3), min(max_iter, 40), first_step, report)
        if sample is batched or _still_diverges(batched, fits, solution):
            return Attempt(batched, solution, separated)
        first = solution.equations  # only the sample was separated
    return search(batched, first, control, report)


def search(
    batched: BatchedModel, first: Equations, control: Control, report: Callable[[float], None]
) -> Attempt:
    """Scoring from a valid point, and then whatever may save it if it fails."""
    system, tol, max_iter = batched.system, control.tol, control.max_iter
    first_step = control.first_step
    solution = solve(system, first, tol, max_iter, first_step, report)
    cause = diagnose(batched, first, solution)
    if solution.stop == "stalled" and batched.layout.size <= _MOST_TO_POLISH:
        polished = polish(system, solution, tol, max_iter, report)
        if polished is not None and diagnose(batched, first, polished) is None:
            return Attempt(batched, polished, None)
    if cause is not None and cause.kind == "runaway":  # the first step may have passed the root
        again = solve(system, first, tol, min(max_iter, 60), first_step / 10, report)
        if diagnose(batched, first, again) is None:
            return Attempt(batched, again, None)
    return Attempt(batched, solution, cause)


def _independent_start(batched: BatchedModel, outcome: BoundResponse) -> IndependentFit:
    """Its means are of the rows where the response is observed."""
    own, weights = outcome.on_observed, batched.model.weights
    weights = None if weights is None else weights[outcome.observed]
    fit = fit_independent(own, weights)
    if fit.diverging:  # of a sample: the other rows may overlap, and be far from its extreme fit
        return fit if batched.sample() is batched else mild_guess(own, fit)
    if mean_at_edge(own, fit.working, 1e-8):
        return mild_guess(own, fit)
    if not _is_glm(batched):
        return fit
    root = refined(own, weights, fit)
    return fit if mean_at_edge(own, root.working, 1e-3) else root


def _is_glm(batched: BatchedModel) -> bool:
    """Whether the independent fit has the betas of the root, as far as its form can tell."""
    layout, variance = batched.layout, batched.layout.slots[0].form.variance
    alone = layout.size == layout.betas + 1 and batched.census.largest == 1
    return alone and variance.added_power is None and batched.sample() is batched


def _still_diverges(
    batched: BatchedModel, fits: Sequence[IndependentFit], solution: Solution
) -> bool:
    pairs = zip(batched.layout.slots, fits, strict=True)
    return any(abs(solution.step[slot.beta]).max() >= 5e-3 for slot, fit in pairs if fit.diverging)


def _on_all_rows(batched: BatchedModel, on_sample: Equations) -> Equations:
    equations = batched.system.evaluate(on_sample.theta)
    if equations is None:
        raise InputError(
            "The start found on a sample of the rows gives others a mean out of range, or no "
            "variance. Give start values, and check that the structure covers every row."
        )
    return equations
