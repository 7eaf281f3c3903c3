"""A starting point from the moment fit: least squares for the location, then one dispersion."""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm.design.rank import dependencies, describe_dependencies, triangular_factor
from pymcglm.likelihood.families.extreme_value import Minima
from pymcglm.likelihood.model.bound import BoundModel
from pymcglm.likelihood.model.links import as_mean_link
from pymcglm.likelihood.model.loglik import Likelihood, Point
from pymcglm.likelihood.model.predictors import Linear
from pymcglm.likelihood.solver.curve import fit_curve
from pymcglm.moments.model.covariance_links import COVARIANCE_LINKS
from pymcglm.moments.model.response import BoundResponse, Form
from pymcglm.moments.model.variances import VARIANCES
from pymcglm.moments.solver.independent import fit_independent
from pymcglm.structures.grouped import Identity


def starting_point(bound: BoundModel) -> Floats:
    model, theta = bound.model, np.nan_to_num(bound.given - bound.shift)
    with np.errstate(all="ignore"):
        theta[model.location.index] = _least_squares(bound, theta)
        residuals = model.residuals(theta)
        if _fits_exactly(bound, theta, residuals):
            raise InputError(
                f"The formula fits '{bound.response}' exactly, so the dispersion collapses and "
                "the likelihood is unbounded. Remove terms."
            )
        if isinstance(model.dispersion, Linear):
            theta[model.dispersion.index] = _one_dispersion(model, model.dispersion, residuals)
    check_point(bound, theta, "At the start")
    return theta


def _fits_exactly(bound: BoundModel, theta: Floats, residuals: Floats) -> bool:
    """Whether the residuals are only the rounding errors of the data and of the terms."""
    model, index = bound.model, bound.model.location.index
    size = np.sqrt(residuals @ residuals / len(residuals))
    if not size <= 1e-11 * np.abs(model.scheme.values).max():
        return False
    transform = bound.transform[np.ix_(index, index)]
    columns = model.centred_jet(theta).gradient @ np.linalg.inv(transform)
    terms = np.abs(columns) @ np.abs(transform @ theta[index])
    computed = 1e-14 * np.abs(model.scheme.centred).max() + 2e-15 * terms.max()
    return bool(size <= computed + np.spacing(abs(model.scheme.origin)))


def _least_squares(bound: BoundModel, theta: Floats) -> Floats:
    model, part = bound.model, bound.model.location
    if isinstance(part, Linear):
        link, plain = as_mean_link(model.link), COVARIANCE_LINKS["identity"]
        form = Form(link, VARIANCES["constant"], plain, np.zeros(0))
        outcome = BoundResponse(
            bound.response, form, model.scheme.centred, None, part.source, Identity(), [], None
        )
        return fit_independent(outcome, None).working
    first = model.location_jet(theta)
    undefined = ~np.isfinite(first.value) | ~np.isfinite(first.gradient).all(axis=1)
    advice = "Give start values at which it has a value and a slope."
    bound.evaluator.refuse(
        part.expression.node, bound.rows[undefined], "is undefined at the start", advice
    )
    if bound.shift.any():  # the user's start need not hold the large constant
        theta = theta + (bound.shift != 0) * model.residuals(theta).mean()
    return fit_curve(model, theta)


def _one_dispersion(model: Likelihood, part: Linear, residuals: Floats) -> Floats:
    family = model.family
    if isinstance(family, Minima):
        # Wide enough that no exp(z) overflows, whatever the outliers.
        scale = max(residuals.std(), np.abs(residuals).max() / 10)
    else:
        reach = family._quantile(np.array([0.84, 1 - 0.5 / len(residuals)]))
        scale = max(residuals.std() / reach[0], np.abs(residuals).max() / reach[1] / 1.5)
    eta = model.dispersion_link.predictor(
        np.full(len(residuals), scale ** (1 / family._scale_power))
    )
    offset = 0 if part.source.offset is None else part.source.offset
    return part.source.basis.T @ (eta - offset) / len(residuals)


def check_point(bound: BoundModel, theta: Floats, where: str) -> Point:
    """Refuse a point that has no likelihood, or where the parameters are not identified."""
    model = bound.model
    point = model.evaluate(theta, 1.0)
    if point is None:
        bad = np.flatnonzero(~(model.location_and_scale(theta)[1] > 0))
        if len(bad):
            raise InputError(
                f"{where}, the {model.dispersion_link.name} link makes the dispersion negative or "
                f"undefined in {len(bad)} rows, first at index "
                f"{bound.evaluator.frame.index[bound.rows[bad[0]]]}. Use "
                "dispersion_link='log', "
                "give the dispersion an intercept, or change the values."
            )
        raise InputError(f"{where}, the likelihood of '{bound.response}' is zero or undefined.")
    return point


def check_identified(bound: BoundModel, theta: Floats) -> None:
    def repeated(at: Floats) -> dict[str, list[str]]:
        moves = check_point(bound, at, "At the estimate").moves
        return dependencies(triangular_factor(moves), bound.names())

    if not (found := repeated(theta)):
        return
    effects = f"in its effect on the fit, {describe_dependencies(found, 'is nothing')}"
    given = np.where(np.isnan(bound.given), theta, bound.given - bound.shift)
    if bound.model.evaluate(given, 1.0) is not None and not repeated(given):
        raise InputError(
            f"From this start, the search came to values that are not identified: {effects}. "
            "Try other start values, or a simpler formula."
        )
    raise InputError(
        f"The parameters are not identified: {effects}. Remove one, or change the start."
    )
