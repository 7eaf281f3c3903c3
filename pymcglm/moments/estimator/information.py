"""Solve with an information matrix, whatever the units of its parameters."""

from abc import abstractmethod

import numpy as np
from scipy.linalg import lapack

from pymcglm._arrays import Floats
from pymcglm._implicit import AnyMatrix, Implicit
from pymcglm.moments.estimator.directions import Directions

_TINY = np.finfo(float).tiny


class Invertible(Implicit):
    """An information matrix that is never formed."""

    @abstractmethod
    def inverse_within(self, free: Directions) -> Implicit: ...

    @abstractmethod
    def is_finite(self) -> bool: ...


def is_finite(information: AnyMatrix) -> bool:
    if isinstance(information, np.ndarray):
        return np.count_nonzero(np.isfinite(information)) == information.size
    return information.is_finite()


def _factor(information: Floats) -> tuple[Floats, Floats]:
    """The scale that gives it a unit diagonal, and then its lower Cholesky factor."""
    diagonal = information.diagonal()
    if not diagonal.min() > _TINY or not is_finite(information):
        raise np.linalg.LinAlgError("singular information")
    scale = diagonal**-0.5
    scaled = information * scale
    scaled *= scale[:, None]
    root, failure = lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
    if failure or root.diagonal().min() < 1e-7:
        raise np.linalg.LinAlgError("singular information")
    return scale, root


def solve_information(information: Floats, right: Floats) -> Floats:
    """Solve with a positive definite matrix of any units; LinAlgError if it is singular."""
    if len(information) == 1 and _TINY < (lone := information[0, 0]) < np.inf:
        return right / lone
    scale, root = _factor(information)
    scale = scale if right.ndim == 1 else scale[:, None]
    return scale * lapack.dpotrs(root, scale * right, lower=True)[0]


def invert_information(information: Floats) -> Floats:
    scale, root = _factor(information)
    half = lapack.dtrtri(root, lower=True, overwrite_c=True)[0]
    half *= scale
    return half.T @ half


def invert_correlation(correlation: Floats) -> Floats:
    """LAPACK is called directly, as numpy's checks cost a small matrix several times more."""
    if len(correlation) == 1:
        return correlation
    *_, precision, failure = lapack.dgesv(correlation, np.eye(len(correlation)))
    if failure:
        raise np.linalg.LinAlgError("singular correlations")
    return precision


def solve_semidefinite(matrix: Floats, right: Floats, cutoff: float) -> tuple[Floats, Floats]:
    """The shortest solution, without eigenvalues under this share of the largest; and their sizes,
    in ascending order."""
    values, axes, failure = lapack.dsyevd(matrix)
    if failure or not is_finite(values):
        raise np.linalg.LinAlgError("the eigenvalues did not converge")
    sizes = np.abs(values)
    return axes @ (right @ axes / np.where(sizes > cutoff * sizes[-1], values, np.inf)), sizes


def invert_within(information: AnyMatrix, free: AnyMatrix) -> AnyMatrix:
    """N (N' I N)^-1 N': the inverse in the directions N that are free, and zero across them."""
    if isinstance(information, Invertible):
        return information.inverse_within(free)
    if not free.size:
        return np.zeros_like(information)
    if free.shape[0] == free.shape[1]:
        return invert_information(information)
    free = np.asarray(free)
    return free @ invert_information(free.T @ information @ free) @ free.T


def solve_within(information: AnyMatrix, free: Directions, right: Floats) -> Floats:
    """`invert_within`, times a vector."""
    if not isinstance(information, np.ndarray):
        return information.inverse_within(free) @ right
    if len(free.moving) == len(right):
        return solve_information(information, right)
    if not free.size:
        return np.zeros_like(right)
    reduced = free.transposed_times(right[:, None])
    return free.times(solve_information(free.within(information), reduced))[:, 0]
