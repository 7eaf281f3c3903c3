"""Functions that learn their shape from the fitted data: scale, poly, bs and ns."""

from dataclasses import replace

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_count
from pymcglm.design.formulaic_bridge import orthogonal_polynomials
from pymcglm.design.functions.arguments import Function, State, flag, one_number
from pymcglm.design.values import Basis, Logical, Value, as_numbers, numbered


def _scale(
    state: State, x: Value, center: Value | None = None, scale: Value | None = None
) -> Value:
    values = as_numbers(x)

    def choose(given: Value | None, estimate: float, neutral: float) -> float:
        if given is None or isinstance(given, Logical):
            return estimate if flag(given, True) else neutral
        return one_number(given)

    if not state:
        if not len(present := values[~np.isnan(values)]):
            raise InputError("it has no values")
        state["center"] = choose(center, present.mean(), 0.0)
        spread = np.sqrt(np.sum((present - state["center"]) ** 2) / max(len(present) - 1, 1))
        state["scale"] = choose(scale, spread, 1.0)
    return np.asarray((values - state["center"]) / state["scale"])


def _poly(state: State, x: Value, degree: Value | None = None, raw: Value | None = None) -> Value:
    values = np.atleast_1d(as_numbers(x))
    count = 1 if degree is None else check_count("degree", one_number(degree))
    if "alpha" not in state and count >= len(np.unique(values[~np.isnan(values)])):
        raise InputError("the degree must be less than the number of distinct values")
    if flag(raw, False):
        state["alpha"] = None
        return numbered(values[:, None] ** np.arange(1, count + 1))
    return numbered(orthogonal_polynomials(values, count, state))


def _spline(natural: bool) -> Function:
    def apply(
        state: State,
        x: Value,
        df: Value | None = None,
        knots: Value | None = None,
        degree: Value | None = None,
        *,
        Boundary_knots: Value | None = None,
    ) -> Value:
        values = np.atleast_1d(as_numbers(x))
        if natural and degree is not None:
            raise InputError("a natural spline is always cubic")
        order = 3 if degree is None else check_count("degree", one_number(degree))
        if not state:
            edges = values if Boundary_knots is None else as_numbers(Boundary_knots)
            edges = edges[~np.isnan(edges)]
            if not len(edges) or not 0 < np.ptp(edges) < np.inf:
                raise InputError("its boundary needs two different, finite values")
            state["boundary"] = np.array([edges.min(), edges.max()])
            fewest = 1 if natural else order
            size = fewest if df is None else check_count("df", one_number(df))
            if max(size, order) > len(values):
                raise InputError("it has more columns than the data have rows")
            state["knots"] = (
                _inner_knots(values, state["boundary"], size - fewest)
                if knots is None
                else np.atleast_1d(as_numbers(knots))
            )
        return _spline_basis(values, state["knots"], state["boundary"], order, natural)

    return apply


def _inner_knots(x: Floats, boundary: Floats, count: int) -> Floats:
    if count < 0:
        raise InputError("df is too small for this spline")
    inside = x[(x >= boundary[0]) & (x <= boundary[1])]
    return np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])


def _spline_basis(x: Floats, knots: Floats, boundary: Floats, degree: int, natural: bool) -> Basis:
    """B-splines without the first. A natural spline is linear beyond the boundary."""
    from scipy.interpolate import BSpline

    padded = np.sort(np.concatenate([np.repeat(boundary, degree + 1), knots]))
    # Ties can pile knots up, as on a cap. A spline between equal knots is zero, and lm's
    # coefficient NA: it is left out, and the others keep their numbers.
    real = np.flatnonzero(padded[degree + 1 :] > padded[: -degree - 1])
    kept = np.append(padded[real], padded[-degree - 1 :])
    splines = BSpline(kept, np.eye(len(real))[:, real > 0], degree)
    if not natural:
        return Basis(splines(x), tuple(map(str, real[real > 0])), spans_constant=real[0] > 0)
    edge = np.clip(x, *boundary)
    basis = splines(edge) + (x - edge)[:, None] * splines(edge, nu=1)
    rotation = np.linalg.qr(splines(boundary, nu=2).T, mode="complete")[0]
    return replace(numbered(basis @ rotation[:, 2:]), spans_constant=real[0] > 0)


BASES: dict[str, Function] = {
    "scale": _scale,
    "poly": _poly,
    "bs": _spline(natural=False),
    "ns": _spline(natural=True),
}
