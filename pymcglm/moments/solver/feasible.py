"""From a valid point, reach one that also obeys a restriction."""

from dataclasses import replace

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments.estimator.information import invert_within
from pymcglm.moments.estimator.system import Equations, System

# The information grows as 1 / variance^2.
_ROUNDED_ZERO = 1e24
_AT_BOUNDARY = 1e10
_MOST_STAGES = 60


def feasible_point(system: System, origin: Equations) -> Equations | None:
    """None if the system's restriction leaves no covariance that is positive definite.

    If one move does not get there, it goes in stages. Each is the shortest by the information,
    which is huge across a near boundary, so the other parameters give way to keep clear of it.
    """
    layout, restriction, here, share = system.layout, system.restriction, origin, 0.95

    def growth(point: Equations) -> float:
        return float(np.max(_diagonal(point) / _diagonal(origin)))

    for _ in range(_MOST_STAGES):
        ends = filter(None, map(system.evaluate, _moves(system, here)))
        if valid := [end for end in ends if growth(end) < _ROUNDED_ZERO]:
            return min(valid, key=lambda end: end.deviance)
        gap, moved = restriction.gap(layout, here.theta), None
        while moved is None and share > 1e-8:
            nearer = replace(restriction, values=restriction.values - (1 - share) * gap)
            stage = replace(system, restriction=nearer)
            moved = next(filter(None, map(stage.evaluate, _moves(stage, here)[:1])), None)
            share = share / 2 if moved is None else min(2 * share, 0.95)
        if moved is None or growth(moved) > _AT_BOUNDARY:
            break
        here = moved
    return None


def _diagonal(point: Equations) -> Floats:
    return np.maximum(np.diag(point.lambda_information), 1e-200)


def _moves(system: System, here: Equations) -> list[Floats]:
    """The nearest point that obeys it, and the one at which only the restricted values move."""
    layout, information = system.layout, here.lambda_information
    try:
        with np.errstate(all="ignore"):
            direct = system.restriction.impose(layout, here.theta)
        inverse = invert_within(information, system.restriction.free(layout, direct, powers=False))
    except np.linalg.LinAlgError:
        return []
    nearest = direct.copy()
    nearest[layout.betas :] -= inverse @ (information @ (direct - here.theta)[layout.betas :])
    return [direct] if np.array_equal(nearest, direct) else [nearest, direct]
