"""Solve with an information matrix, whatever the units of its parameters."""

import numpy as np
from scipy.linalg import lapack

from pymcglm._arrays import Floats


def solve_information(information: Floats, right: Floats) -> Floats:
    """Solve with a positive definite matrix of any units; LinAlgError if it is singular."""
    diagonal = information.diagonal()
    if not diagonal.min() > np.finfo(float).tiny or not np.isfinite(information).all():
        raise np.linalg.LinAlgError("singular information")
    scale = diagonal**-0.5
    scaled = information * (scale[:, None] * scale)
    scale = scale if right.ndim == 1 else scale[:, None]
    root, solution, failure = lapack.dposv(scaled, scale * right, lower=True)
    if failure or root.diagonal().min() < 1e-7:
        raise np.linalg.LinAlgError("singular information")
    return scale * solution


def invert_information(information: Floats) -> Floats:
    inverse = solve_information(information, np.eye(len(information)))
    return (inverse + inverse.T) / 2


def invert_within(information: Floats, free: Floats) -> Floats:
    """N (N' I N)^-1 N': the inverse in the directions N that are free, and zero across them."""
    if not free.size:
        return np.zeros_like(information)
    if free.shape[0] == free.shape[1]:
        return invert_information(information)
    return free @ invert_information(free.T @ information @ free) @ free.T
