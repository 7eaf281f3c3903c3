"""The bases of R's bs() and ns()."""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError


def inner_knots(x: Floats, boundary: Floats, count: int) -> Floats:
    if count < 0:
        raise InputError("df is too small for this spline")
    inside = x[(x >= boundary[0]) & (x <= boundary[1])]
    return np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])


def spline_basis(x: Floats, knots: Floats, boundary: Floats, degree: int, natural: bool) -> Floats:
    """B-splines without the intercept. A natural spline is linear beyond the boundary."""
    from scipy.interpolate import BSpline

    padded = np.sort(np.concatenate([np.repeat(boundary, degree + 1), knots]))
    splines = BSpline(padded, np.eye(len(padded) - degree - 1)[:, 1:], degree)
    if not natural:
        return splines(x)
    edge = np.clip(x, *boundary)
    basis = splines(edge) + (x - edge)[:, None] * splines(edge, nu=1)
    rotation = np.linalg.qr(splines(boundary, nu=2).T, mode="complete")[0]
    return basis @ rotation[:, 2:]
