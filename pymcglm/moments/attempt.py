"""One search for a root: from the start to a solution, and the cause if that is no root."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from pymcglm._errors import InputError
from pymcglm.design.table import is_dask
from pymcglm.moments.boundary import mean_at_edge
from pymcglm.moments.diagnosis import Cause, diagnose, separation
from pymcglm.moments.equations import Equations
from pymcglm.moments.independent import IndependentFit, fit_independent, mild_guess
from pymcglm.moments.outcome import Outcome
from pymcglm.moments.problem import Problem
from pymcglm.moments.solver import Solution, polish, solve
from pymcglm.moments.start import centre_powers, starting_point

_MOST_TO_POLISH = 100  # parameters: each of Newton's steps evaluates the equations that often


@dataclass(frozen=True)
class Control:
    start: Any
    tol: float
    max_iter: int
    first_step: float


@dataclass(frozen=True)
class Attempt:
    problem: Problem  # in the working parameters of the solution
    solution: Solution
    cause: Cause | None


def attempt(
    problem: Problem, control: Control, report: Callable[[float], None] = lambda distance: None
) -> Attempt:
    model = problem.model
    fits = [_independent_start(problem, outcome) for outcome in model.outcomes]
    problem = problem.with_layout(centre_powers(problem.layout, model, fits))
    system, sample = problem.system, problem.sample()
    first = starting_point(sample.system, model, fits, problem.parameters, control.start)
    if sample is not problem:
        first = _on_all_rows(problem, first)
    tol, max_iter, first_step = control.tol, control.max_iter, control.first_step
    if separated := separation(model, fits):
        # There may be no root; stop while the other estimates are still accurate.
        solution = solve(system, first, max(tol, 1e-3), min(max_iter, 40), first_step, report)
        if sample is problem or _still_diverges(problem, fits, solution):
            return Attempt(problem, solution, separated)
        first = solution.equations  # only the sample was separated
    solution = solve(system, first, tol, max_iter, first_step, report)
    cause = diagnose(problem, first, solution)
    if solution.stop == "stalled" and problem.layout.size <= _MOST_TO_POLISH:
        polished = polish(system, solution, tol, max_iter, report)
        if polished is not None and diagnose(problem, first, polished) is None:
            return Attempt(problem, polished, None)
    if cause is not None and cause.kind == "runaway":  # the first step may have passed the root
        again = solve(system, first, tol, min(max_iter, 60), first_step / 10, report)
        if diagnose(problem, first, again) is None:
            return Attempt(problem, again, None)
    return Attempt(problem, solution, cause)


def _independent_start(problem: Problem, outcome: Outcome) -> IndependentFit:
    fit = fit_independent(outcome, problem.model.weights)
    if fit.diverging:  # of a sample: the other rows may overlap, and be far from its extreme fit
        return mild_guess(outcome, fit) if is_dask(problem.statement.frame) else fit
    return mild_guess(outcome, fit) if mean_at_edge(outcome, fit.working, 1e-8) else fit


def _still_diverges(problem: Problem, fits: Sequence[IndependentFit], solution: Solution) -> bool:
    pairs = zip(problem.layout.slots, fits, strict=True)
    return any(abs(solution.step[slot.beta]).max() >= 5e-3 for slot, fit in pairs if fit.diverging)


def _on_all_rows(problem: Problem, on_sample: Equations) -> Equations:
    equations = problem.system.evaluate(on_sample.theta)
    if equations is None:
        raise InputError(
            "The start found on a sample of the rows gives others a mean out of range, or no "
            "variance. Give start values, and check that the structure covers every row."
        )
    return equations
