"""Find a bound model's maximum, and any shape that its family leaves open."""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import ConvergenceWarning, warn
from pymcglm._threads import serial_blas
from pymcglm.likelihood.families.base import Family
from pymcglm.likelihood.model.bound import BoundModel, with_family
from pymcglm.likelihood.solver.diagnosis import explain
from pymcglm.likelihood.solver.maximise import Maximum, maximise
from pymcglm.likelihood.solver.start import check_identified, starting_point


def fit_bound(bound: BoundModel) -> tuple[BoundModel, Maximum, str | None]:
    """The model with its family settled, its maximum, and why that is none, if it is none."""
    with serial_blas:
        if bound.model.family._profiled:
            bound = with_family(bound, _profile_shape(bound))
        start = starting_point(bound)
        maximum = _maximum(bound, start)
        failure = explain(bound, start, maximum)
    if failure:
        warn(f"The fit did not converge. {failure}", ConvergenceWarning)
    return bound, maximum, failure


def _maximum(bound: BoundModel, start: Floats) -> Maximum:
    maximum = maximise(bound.model, start)
    if not np.isnan(bound.given).all() and maximum.stop != "collapsed":
        check_identified(bound, maximum.theta)
    return maximum


def _profile_shape(bound: BoundModel) -> Family:
    from scipy.optimize import minimize_scalar

    family = bound.model.family
    assert family._shape is not None
    name, low, high = family._shape
    cut_short: list[float] = []

    def deviance(shape: float) -> float:
        shaped = with_family(bound, family._with_shape(float(shape)))
        best = _maximum(shaped, starting_point(shaped))
        if best.stop == "limit":
            cut_short.append(shape)
        return -best.loglik if best.stop == "converged" else 1e100

    grid = np.geomspace(low, high, 12) if low > 0 else np.linspace(low, high, 12)
    values = [deviance(shape) for shape in grid]
    best = int(np.argmin(values))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    refined = minimize_scalar(deviance, bounds=bounds, method="bounded")
    shape = float(refined.x if refined.fun < values[best] else grid[best])
    if cut_short:
        warn(
            f"The profile likelihood of {name} leaves out {len(cut_short)} values, such as "
            f"{cut_short[0]:.3g}, whose fits reached the iteration limit. Raise max_iter."
        )
    elif shape in (grid[0], grid[-1]):
        warn(
            f"The profile likelihood of {name} is highest at {shape:g}, the end of the range "
            f"searched ({low:g} to {high:g}). Another family may suit better."
        )
    return family._with_shape(shape)
