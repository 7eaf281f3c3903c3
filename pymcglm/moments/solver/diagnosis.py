"""Say, by parameter name, why a solution is not a root inside the valid region."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import listing
from pymcglm._implicit import AnyMatrix, solve_transposed, unit_rows
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.estimator.directions import Directions
from pymcglm.moments.estimator.pair_information import PairInformation
from pymcglm.moments.estimator.system import Equations
from pymcglm.moments.model.bound import BoundModel
from pymcglm.moments.solver.boundary import (
    is_flat,
    mean_at_edge,
    singular_direction,
    spent_direction,
)
from pymcglm.moments.solver.independent import IndependentFit
from pymcglm.moments.solver.steps import Solution

Kind = Literal["separation", "mean", "boundary", "edge", "runaway", "singular", "stalled", "limit"]

_LONG_PATH = 100
_FAR_POWER = 10
_AT_EDGE = 1e-3  # a mean's distance from its bound, as a share of the typical one


@dataclass(frozen=True)
class Cause:
    kind: Kind
    text: str
    responses: list[str]  # those that it concerns
    parameters: Sequence[str] = ()  # the most involved first


def separation(model: BoundModel, fits: Sequence[IndependentFit]) -> Cause | None:
    pairs = zip(model.outcomes, fits, strict=True)
    diverging = {outcome.name: fit.diverging for outcome, fit in pairs if fit.diverging}
    sentences = [
        f"In '{name}' there is separation: {listing(terms)} can fit some responses exactly at "
        "the edge of their range, so they have no estimate inside it."
        for name, terms in diverging.items()
    ]
    text = " ".join([*sentences, "Merge levels, or remove the term."])
    return Cause("separation", text, list(diverging)) if diverging else None


def diagnose(batched: BatchedModel, start: Equations, solution: Solution) -> Cause | None:
    """None if the fit converged."""
    system, layout, end = batched.system, batched.layout, solution.equations
    converged = solution.stop == "converged"
    # A path that was cut short may only be passing near the boundary.
    cut_short, steps = solution.stop == "limit", len(solution.path) - 1
    passing = cut_short and steps < _LONG_PATH
    normal = None if passing else singular_direction(system, start, end, unless_root=converged)
    if converged and normal is None and not _converged_at_infinity(batched, end):
        return None
    jacobian = layout.jacobian(end.theta)
    pairs = zip(batched.model.outcomes, layout.slots, strict=True)
    at_edge = [own.name for own, slot in pairs if mean_at_edge(own, end.theta[slot.beta], _AT_EDGE)]
    if at_edge and not cut_short:
        text = (
            f"The solution lies on the boundary, where a fitted mean of {listing(at_edge)} reaches "
            "the edge of its range."
        )
        return Cause("mean", text, at_edge)

    def cause(kind: Kind, loading: Floats, before: str, after: str) -> Cause:
        leading = _leading(batched.parameters, loading)
        names = [parameter.name for parameter in leading]
        owners = list(dict.fromkeys(each.response for each in leading if each.response))
        everyone = [outcome.name for outcome in batched.model.outcomes]
        return Cause(kind, f"{before} {listing(names, 4)}{after}", owners or everyone, names)

    if not passing and (edge := _correlation_at_edge(batched, end.theta)):
        position, words = edge
        return cause(
            "edge", unit_rows([position], layout.size)[0], "There is no estimate, as", f" {words}."
        )
    moved = np.abs(end.theta - start.theta)
    if len(layout.powers) and moved[layout.powers].max() > _FAR_POWER and not converged:
        power = layout.powers[moved[layout.powers].argmax()]
        after = f" ran away, to {end.theta[power]:.3g}."
        return cause("runaway", unit_rows([power], layout.size)[0], "No root was found:", after)
    if normal is not None:
        loading = solve_transposed(jacobian, normal) * _units(jacobian, start)
        before = "The solution lies on the boundary, where"
        return cause("boundary", loading, before, " make a covariance matrix singular.")
    if not cut_short and (spent := spent_direction(system, start, end)) is not None:
        loading = jacobian @ spent / _units(jacobian, start)
        after = " ran so far that the fitted covariance no longer responds."
        return cause("runaway", loading, "No root was found: the estimates of", after)
    if solution.stop == "singular" and (free := system.free(end.theta)).size:
        flat = np.pad(_flattest(end.lambda_information, free), (layout.betas, 0))
        loading = jacobian @ flat / _units(jacobian, end)
        return cause("singular", loading, "The data cannot tell", " apart.")
    loading = jacobian @ solution.step / _units(jacobian, end)
    remaining = f"{solution.path[-1].distance:.2g} standard errors"
    if cut_short:
        before = f"After {steps} iterations the estimates, most of all"
        return cause("limit", loading, before, f", were still {remaining} from a root.")
    before = f"No root was found: after {steps} iterations the estimates, most of all"
    after = f", had stopped coming nearer to one, and missed the equations by {remaining}."
    return cause("stalled", loading, before, after)


def _flattest(information: AnyMatrix, free: Directions) -> Floats:
    if isinstance(information, PairInformation):
        with contextlib.suppress(np.linalg.LinAlgError):  # or the rhos themselves are at fault
            return information.flattest(free)
    within = free.within(np.asarray(information))
    scale = np.sqrt(np.maximum(np.diag(within), np.finfo(float).tiny))
    return free @ (np.linalg.eigh(within / scale / scale[:, None])[1][:, 0] / scale)


def _correlation_at_edge(batched: BatchedModel, theta: Floats) -> tuple[int, str] | None:
    for positions, places in batched.nonlinear_terms():
        shape = positions[places.variances :]
        if found := places.correlation.edge(theta[shape]):
            return shape[found[0]], found[1]
    return None


def _converged_at_infinity(batched: BatchedModel, end: Equations) -> bool:
    """The intercept takes up a correlation that never fades, so REML's equations vanish there."""
    for positions, places in batched.nonlinear_terms():
        last = places.correlation.ends().get(1, (np.inf,))[0]
        if end.theta[positions[-1]] > last and is_flat(batched.system, end, positions):
            return True
    return False


def _units(jacobian: AnyMatrix, equations: Equations) -> Floats:
    """A rough standard error of each reported parameter, which makes them comparable."""
    parts = equations.beta_information, equations.lambda_information
    diagonal = np.concatenate([np.diag(part) for part in parts])
    return np.sqrt(jacobian**2 @ (1 / np.maximum(diagonal, 1e-200)))


def _leading(parameters: Sequence[Parameter], loading: Floats) -> list[Parameter]:
    sizes = np.abs(loading)
    order = np.argsort(-sizes, kind="stable")
    return [parameters[j] for j in order[sizes[order] >= 0.1 * sizes.max()]]
