"""Recognise a point at an edge of the valid region."""

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats, Ints
from pymcglm._implicit import AnyMatrix
from pymcglm.design.rank import invert_triangular
from pymcglm.moments.estimator.directions import Directions
from pymcglm.moments.estimator.information import invert_within
from pymcglm.moments.estimator.system import Equations, System
from pymcglm.moments.model.response import BoundResponse

# The information grows as 1 / distance^2 towards a singular covariance.
_EXTREME = 1e5
_POWER_STEPS = 40
_NUDGE = 1e-4  # in standard errors


def mean_at_edge(outcome: BoundResponse, working: Floats, share: float) -> bool:
    """Whether a mean has under this share of the typical room to a bound that the link can reach.

    A logit's 1e-9 is no edge.
    """
    link, (lower, upper) = outcome.form.link, outcome.form.bounds
    if link.lower >= lower and link.upper <= upper and link.name != "sqrt":
        return False
    mean = link.mean(outcome.on_observed.mean.at(working))
    rooms = [mean - lower] if link.lower < lower or link.name == "sqrt" else []
    rooms += [upper - mean] if link.upper > upper else []
    return any(room.min() < share * np.median(room) for room in rooms)


def singular_direction(
    system: System, start: Equations, end: Equations, unless_root: bool
) -> Floats | None:
    """The normal to the boundary where a covariance is singular, if `end` lies on it.

    `unless_root` spares a true root that is merely close to the boundary.
    """
    found = _most_changed(system, start, end, grown=True)
    if found is None:
        return None
    direction, normal = found
    if unless_root:
        # At a true root the equations resist a small move; on the boundary they only vanish
        # beside an information that has no limit.
        for nudge in (0.05, -0.05):
            moved = system.evaluate(end.theta + nudge * direction)
            if moved is not None and abs((moved.psi - end.psi) @ direction / nudge) > 0.01:
                return None
    return normal


def is_flat(system: System, end: Equations, positions: Ints) -> bool:
    """Whether the equations fail to resist some small move of these parameters."""
    betas, free = system.layout.betas, system.free(end.theta, powers=False)
    free = free[:, free.reaching(positions - betas)]
    try:
        axes = free @ invert_triangular(
            np.linalg.cholesky(free.T @ end.lambda_information @ free).T
        )
    except np.linalg.LinAlgError:
        return True
    slopes = []
    for axis in [*axes.T, *-axes.T]:
        if (moved := system.evaluate(end.theta + np.pad(_NUDGE * axis, (betas, 0)))) is None:
            return True
        slopes.append((end.psi - moved.psi)[betas:] @ axes / _NUDGE)
    if not slopes:
        return False
    forwards, backwards = np.split(np.array(slopes), 2)
    # Far out, rounding makes slopes of its own, on which the two sides disagree.
    rounding = 3 * np.abs(forwards + backwards).max()
    return bool(np.abs(np.linalg.eigvals((forwards - backwards) / 2)).min() < 0.01 + rounding)


def spent_direction(system: System, start: Equations, end: Equations) -> Floats | None:
    """A direction in which the parameters have gone so far that they no longer matter."""
    found = _most_changed(system, start, end, grown=False)
    return None if found is None else found[0]


def _most_changed(
    system: System, start: Equations, end: Equations, grown: bool
) -> tuple[Floats, Floats] | None:
    """A move of one standard error where the information grew, or shrank, most; and its normal."""
    if start is end:
        return None
    layout, free = system.layout, system.free(end.theta, powers=False)
    before, after = start.lambda_information, end.lambda_information
    if not free.size or (grown and (_diagonal(after, free) < 100 * _diagonal(before, free)).all()):
        return None
    try:
        growth, move = _extreme_growth(before, after, free, grown)
    except np.linalg.LinAlgError:
        return None
    if (growth < _EXTREME) if grown else (growth > 1 / _EXTREME):
        return None
    direction, normal = np.zeros((2, layout.size))
    direction[layout.betas :] = move / np.sqrt(max(growth, 1e-30))
    normal[layout.betas :] = end.lambda_information @ direction[layout.betas :]
    normal[layout.powers] = 0
    return direction, normal


def _diagonal(information: AnyMatrix, free: Directions) -> Floats:
    """Of N' I N. Among many rhos it is only a guide, which leaves the dependent parameters out."""
    if isinstance(information, np.ndarray):
        return free.within(information).diagonal()
    return information.diagonal()[free.moving]


def _extreme_growth(
    before: AnyMatrix, after: AnyMatrix, free: Directions, largest: bool
) -> tuple[float, Floats]:
    """An extreme eigenvalue of one information against another; its vector has length 1 before."""
    if isinstance(before, np.ndarray):
        growth, moves = linalg.eigh(free.within(after), free.within(before))
        return growth[-largest], free @ moves[:, -largest]
    # The power method is enough, as only a huge ratio counts.
    top, bottom = (after, before) if largest else (before, after)
    inverse = invert_within(bottom, free)
    move = np.random.default_rng(0).normal(size=len(free)) / np.sqrt(before.diagonal() + 1e-200)
    for _ in range(_POWER_STEPS):
        move = inverse @ (top @ move)
        move /= np.sqrt(move @ (before @ move))
    return float(move @ (after @ move)), move
