"""Least squares for a nonlinear location, which gives the likelihood its start."""

import functools

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.likelihood.model.loglik import Likelihood


def fit_curve(model: Likelihood, theta: Floats) -> Floats:
    """The location's parameters, from their values in `theta`."""
    from scipy.optimize import least_squares

    index = model.location.index

    @functools.lru_cache(maxsize=1)
    def misfit(own: tuple[float, ...]) -> tuple[Floats, Floats]:
        trial = theta.copy()
        trial[index] = own
        jet = model.centred_jet(trial)
        return jet.value - model.scheme.centred, np.nan_to_num(jet.gradient, posinf=0, neginf=0)

    def residuals(own: Floats) -> Floats:
        return misfit(tuple(own))[0]

    def gradient(own: Floats) -> Floats:
        return misfit(tuple(own))[1]

    def search(least_gain: float, evaluations: int) -> Floats:
        return least_squares(
            residuals,
            theta[index],
            gradient,
            x_scale="jac",
            ftol=least_gain,
            xtol=1e-15,
            gtol=None,
            max_nfev=evaluations,
        ).x

    quick = search(1e-4, 200)
    if (quick == theta[index]).all() or _share_left(*misfit(tuple(quick))) < 1e-4:
        return quick
    # A plateau or a curved valley takes patience. But a curve with no best fit would run on
    # to where the likelihood can no longer tell which parameter is at fault.
    patient = search(1e-12, 3000)
    return patient if _share_left(*misfit(tuple(patient))) < 1e-3 else quick


def _share_left(residuals: Floats, gradient: Floats) -> float:
    """The share of the sum of squares that the tangent plane explains; 1 if that is degenerate."""
    lengths = np.linalg.norm(gradient, axis=0)
    if not (np.isfinite(lengths) & (lengths > 0)).all():
        return 1.0
    axes, sizes, _ = np.linalg.svd(gradient / lengths, full_matrices=False)
    if sizes[-1] < 1e-8 * sizes[0]:
        return 1.0
    return float(np.sum((residuals @ axes) ** 2) / (residuals @ residuals))
