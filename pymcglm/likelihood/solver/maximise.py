"""Maximise a likelihood over an affine subspace, by safeguarded Newton steps."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats
from pymcglm.likelihood.families.kotz import Kotz
from pymcglm.likelihood.model.loglik import Likelihood, Point
from pymcglm.likelihood.solver.sign_search import promising_moves

Stop = Literal["converged", "collapsed", "diverging", "stuck", "limit", "invalid"]

STOPS = {
    "collapsed": "the likelihood is unbounded, with the dispersion collapsing on some rows",
    "diverging": "the likelihood has no finite maximum",
    "stuck": "no step could raise the likelihood",
    "limit": "it reached the iteration limit",
    "invalid": "its start has no likelihood",
}

_TOL = 1e-9  # in standard errors
_ROUNDING_FLOOR = 1e-5  # steps this short that stop shrinking are rounding error
_COARSEST_FLOOR = 0.5
_GRAIN = 8 * np.finfo(float).eps  # the relative error of a computed mean
_PATIENCE = 10  # steps that gain nothing
_COLLAPSED = np.log(1e-7)
_SMOOTHING = np.logspace(0, -9, 10)


@dataclass(frozen=True)
class Maximum:
    theta: Floats
    loglik: float
    stop: Stop
    iterations: int = 0
    step: Floats | None = None


def maximise(model: Likelihood, start: Floats, free: Floats | None = None) -> Maximum:
    """Search start + free @ anything. A density with a cusp is smoothed, less at each stage."""
    free = np.eye(model.size) if free is None else free
    if not model.family._rough:
        return _newton(model, start, free, 0.0, _TOL)
    if not model.family._multimodal:
        return _sharpen(model, start, free, _SMOOTHING)
    centre = np.abs(model.family._quantile(np.array([0.25])))[0]
    best = better(
        _newton(model, start, free, 0.0, _TOL),
        _sharpen(model, start, free, centre * np.array([0.5, 0.15, 0])),
    )
    while True:
        previous = best
        for other in _other_signs(model, best.theta, free):
            best = better(best, _newton(model, other, free, 0.0, _TOL))
        if not best.loglik > previous.loglik + 1e-6:
            return best


def better(first: Maximum, second: Maximum) -> Maximum:
    return max(first, second, key=lambda m: (m.stop == "converged", m.stop != "invalid", m.loglik))


def _sharpen(model: Likelihood, theta: Floats, free: Floats, stages: Floats) -> Maximum:
    iterations = 0
    for smoothing in stages[:-1]:
        stage = _newton(model, theta, free, smoothing, 1e-3 * np.sqrt(smoothing))
        theta, iterations = stage.theta, iterations + stage.iterations
        # After an unfinished stage, a sharper one can rest at a kink that is no maximum.
        if stage.stop in ("collapsed", "invalid", "limit"):
            return stage
    final = _newton(model, theta, free, stages[-1], _TOL)
    return Maximum(final.theta, final.loglik, final.stop, iterations + final.iterations, final.step)


def _other_signs(model: Likelihood, theta: Floats, free: Floats) -> list[Floats]:
    point, family = model.evaluate(theta), model.family
    axes = None if point is None or not free.size else _unit_directions(point, free)
    if point is None or axes is None or not isinstance(family, Kotz):
        return []
    of_location, of_scale = np.split(point.moves @ axes, 2)
    directions, sizes, turn = np.linalg.svd(of_location, full_matrices=False)
    moving = sizes > 0.7
    if not moving.any():
        return []
    z, widen = model.residuals(theta) / np.exp(point.log_scale), axes @ of_scale.sum(axis=0)
    shift = axes @ turn[moving].T / sizes[moving]
    return [
        theta + shift @ move + widen * np.log(square / np.mean(z**2)) / 2
        for move, square in promising_moves(z, directions[:, moving], family.N - 1)
    ]


def _unit_directions(point: Point, free: Floats) -> Floats | None:
    """A basis of the free directions that is orthonormal in its effect on the units."""
    moves = point.moves @ free
    gram = moves.T @ moves
    lengths = np.sqrt(np.diag(gram))
    if not (lengths > 0).all() or not np.isfinite(lengths).all():
        return None
    sizes, axes = np.linalg.eigh(gram / np.outer(lengths, lengths))
    return (free / lengths) @ (axes / np.sqrt(np.maximum(sizes, 1e-15)))


def _newton(
    model: Likelihood, theta: Floats, free: Floats, smoothing: float, tol: float
) -> Maximum:
    point = model.evaluate(theta, smoothing)
    if point is None:
        return Maximum(theta, -np.inf, "invalid")
    if not free.size:
        return Maximum(theta, point.loglik, "converged")
    typical, rows = np.median(point.log_scale), len(point.log_scale)
    stop: Stop = "limit"
    step, previous, iteration = None, np.inf, 0
    highest, last_gain = point.loglik, 0
    for iteration in range(model.max_iter + 1):
        if point.log_scale.min() < typical + _COLLAPSED and _collapsed(model, point):
            stop = "collapsed"
            break
        if (axes := _unit_directions(point, free)) is None:
            stop = "stuck"
            break
        bends, turn = linalg.eigh(axes.T @ point.curvature @ axes, check_finite=False)
        concave = bends[0] > 0
        # Where the surface curves upwards, go uphill about as far as a scoring step would.
        bends = np.where(bends > 0, np.maximum(bends, 1e-13), np.maximum(-bends, 0.05))
        slopes = point.score @ axes @ turn
        step, distance = axes @ (turn @ (slopes / bends)), np.sqrt(slopes @ (slopes / bends))
        moves = np.abs(point.moves @ step)
        # Residuals far smaller than the responses have few digits, and so has the likelihood.
        noise = min(_GRAIN * float(np.sqrt(point.height @ point.height)), _COARSEST_FLOOR)
        stalled = previous / 2 < distance < max(_ROUNDING_FLOOR, noise)
        if distance < tol or stalled:
            # Under a likelihood that only levels off, the gain vanishes but the steps do not.
            flat = moves.max() > 0.05 and not model.family._rough
            stop = "diverging" if flat else "converged"
            if concave or flat or model.family._rough:
                break
            step = axes @ turn[:, 0]  # a saddle, as symmetric data can give: leave it
            stop, distance = "limit", 0.0
        if iteration == model.max_iter:
            break
        previous = distance
        length = min(1.0, 3 / max(moves[rows:].max(), 1e-300))
        moved = _uphill(model, point, length * step, smoothing, noise)
        if moved is not None and moved.loglik > highest:
            highest, last_gain = moved.loglik, iteration
        if moved is None or iteration > last_gain + _PATIENCE:
            near = distance < max(1e-4, noise)
            stop = "converged" if near and (concave or model.family._rough) else "stuck"
            break
        point = moved
    if stop == "converged" and step is not None and axes is not None:
        faded = _faded_direction(model, point, step, axes, smoothing)
        if faded is not None:
            stop, step = "diverging", faded
    if _lost_in_rounding(model, point) or (stop != "converged" and _collapsed(model, point)):
        stop = "collapsed"
    return Maximum(point.theta, point.loglik, stop, iteration, step)


def _faded_direction(
    model: Likelihood, point: Point, step: Floats, axes: Floats, smoothing: float
) -> Floats | None:
    """A direction whose effect is dying away, as b's does in exp(b) on the way to -infinity.

    The last step then leaves the fit where it is, as at a maximum, but still changes its slopes.
    Or the effect is already lost in rounding, which full-rank linear predictors cannot cause.
    """
    if model.is_linear and np.linalg.norm(point.moves @ axes[:, 0]) < 0.5:
        return axes[:, 0]
    if np.abs(point.moves @ step).max() > 1e-3:
        return None
    # Look behind, because the step ahead may pass the edge of the link's range.
    if (before := model.evaluate(point.theta - step, smoothing)) is None:
        return None
    change = (before.moves - point.moves) @ axes
    squares, turn = np.linalg.eigh(change.T @ change)
    return axes @ turn[:, -1] if squares[-1] > 0.05**2 else None


def _lost_in_rounding(model: Likelihood, point: Point) -> bool:
    """Rounding errors can stop a collapse, and make it look like a maximum."""
    finest = np.log(np.spacing(abs(model.scheme.origin))) - np.log(2)
    return bool(_GRAIN * point.height.max() > 1 or point.log_scale.min() < finest)


def _collapsed(model: Likelihood, point: Point) -> bool:
    """A scale has shrunk to nothing beside the others, or beside the data's own rounding."""
    lowest, values = point.log_scale.min(), model.scheme.centred
    beside_others = lowest < point.log_scale.max() + _COLLAPSED / 2 * (
        1 + model.family._scale_power
    )
    return bool(beside_others or lowest < np.log(1e-11 * np.abs(values).max() + 1e-300))


def _uphill(
    model: Likelihood, point: Point, step: Floats, smoothing: float, noise: float
) -> Point | None:
    rounding = noise + 1e-14 * (abs(point.loglik) + len(point.log_scale))
    for _ in range(60):
        trial, gain = model.evaluate(point.theta + step, smoothing), point.score @ step
        if trial is not None and trial.loglik >= point.loglik + 1e-4 * gain - rounding:
            return trial
        step = step / 3
    return None
