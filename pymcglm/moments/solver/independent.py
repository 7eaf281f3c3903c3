"""Fit one response's mean as if its rows were independent, and recognise separation."""

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats, record
from pymcglm._errors import InputError
from pymcglm.moments.estimator.information import is_finite, solve_semidefinite
from pymcglm.moments.model.response import BoundResponse

_MAX_STEPS = 90
_CHECK_SEPARATION_EVERY = 15
_REFINING_STEPS = 12
_REFINED = 2e-9  # in standard errors


@record
class IndependentFit:
    working: Floats
    mean: Floats
    diverging: list[str]  # under separation, the coefficients that have no finite estimate


@record
class _Point:
    working: Floats
    mean: Floats
    slope: Floats
    weights: Floats
    score: Floats


def start_powers(outcome: BoundResponse) -> Floats:
    fixed = outcome.form.fixed_power
    return np.ones(len(outcome.form.variance.bases)) if fixed is None else fixed


def row_variance(outcome: BoundResponse, mean: Floats, powers: Floats) -> Floats:
    """V, divided by the trials."""
    variance = outcome.form.variance.product(mean, powers)
    return variance if outcome.trials is None else variance / outcome.trials


def fit_independent(
    outcome: BoundResponse, weights: Floats | None, tol: float = 1e-2
) -> IndependentFit:
    """Fisher scoring for a quasi-likelihood GLM, until no mean moves by `tol` of its room."""
    with np.errstate(all="ignore"):
        point = _first_point(outcome, weights)
        basis, (lower, upper) = outcome.mean.basis, outcome.form.bounds
        spread = np.ptp(outcome.values)
        for number in range(1, _MAX_STEPS + 1):
            information = (basis.T * point.weights) @ basis
            step, sizes = solve_semidefinite(information, point.score, 1e-15)
            if number == 1 or sizes[0] > 1e-9 * sizes[-1]:
                sound = point
            previous, point = point, _advance(outcome, weights, point, step)
            room = np.minimum(previous.mean - lower, upper - previous.mean)
            room = np.minimum(room, np.abs(previous.mean) + spread)
            settled = (np.abs(point.mean - previous.mean) <= tol * room).all()
            if settled or number % _CHECK_SEPARATION_EVERY == 0:
                diverging = _diverging(outcome, point)
                if settled or diverging:
                    break
    if diverging:  # go back to where the information could still be inverted
        point = sound
    return IndependentFit(point.working, point.mean, diverging)


def refined(outcome: BoundResponse, weights: Floats | None, fit: IndependentFit) -> IndependentFit:
    """At the root if a few more steps reach it, or else as it was. The solver's cost far more."""
    basis, last = outcome.mean.basis, np.inf
    with np.errstate(all="ignore"):
        point = _point(outcome, weights, fit.working)
        assert point is not None
        dispersion = ((outcome.values - point.mean) / point.slope) ** 2 @ point.weights / len(basis)
        for _ in range(_REFINING_STEPS):
            step = solve_semidefinite((basis.T * point.weights) @ basis, point.score, 1e-15)[0]
            squared_length = step @ point.score / dispersion
            if squared_length < _REFINED**2:
                return IndependentFit(point.working, point.mean, [])
            if not squared_length < last / 10:
                break
            point, last = _advance(outcome, weights, point, step), squared_length
    return fit


def mild_guess(outcome: BoundResponse, fit: IndependentFit) -> IndependentFit:
    """A start well inside the range of the mean, in place of an extreme fit."""
    point = _first_point(outcome, None)
    return IndependentFit(point.working, point.mean, fit.diverging)


def _point(outcome: BoundResponse, weights: Floats | None, working: Floats) -> _Point | None:
    form, eta = outcome.form, outcome.mean.at(working)
    mean = form.link.mean(eta)
    if not form.admits(mean):
        return None
    slope = mean if form.link.name == "log" else form.link.slope(eta)
    variance = row_variance(outcome, mean, start_powers(outcome))
    if form.variance.added_power is not None:
        variance += form.variance.added(mean)
    gain = slope / variance if weights is None else weights * slope / variance
    score = outcome.mean.basis.T @ (gain * (outcome.values - mean))
    return _Point(working, mean, slope, gain * slope, score) if is_finite(score) else None


def _first_point(outcome: BoundResponse, weights: Floats | None) -> _Point:
    form, values, (lower, upper) = outcome.form, outcome.values, outcome.form.bounds
    centre, basis = values.mean(), outcome.mean.basis
    if not lower < centre < upper:
        raise InputError(
            f"The response '{outcome.name}' averages {centre:g}, which the {form.link.name} link "
            f"cannot give: its means lie between {lower:g} and {upper:g}. Choose another link."
        )
    offset = 0 if outcome.mean.offset is None else outcome.mean.offset
    guesses = (np.clip(values, lower, upper) + centre) / 2, np.full_like(values, centre)
    starts = (basis.T @ (form.link.predictor(guess) - offset) / len(values) for guess in guesses)
    if _has_pole(outcome):
        # No step takes 1 / eta through zero, so the start decides each mean's sign.
        scaled = values[:, None] ** 2 * basis, values - values**2 * offset
        choices = [*starts, np.linalg.lstsq(*scaled, rcond=None)[0]]
        misfits = [np.sum((values - 1 / outcome.mean.at(each)) ** 2) for each in choices]
        starts = (choices[k] for k in np.argsort(misfits))
    for working in starts:
        if (point := _point(outcome, weights, working)) is not None:
            return point
    raise InputError(
        f"No coefficients were found that keep the mean of '{outcome.name}' between {lower:g} and "
        f"{upper:g}. Give the formula an intercept, check the offset, or use a log or logit link."
    )


def _advance(outcome: BoundResponse, weights: Floats | None, point: _Point, step: Floats) -> _Point:
    for _ in range(50):
        trial = _point(outcome, weights, point.working + step)
        if (
            trial is not None
            and trial.score @ step >= -0.5 * point.score @ step
            and not _crosses_pole(outcome, point, trial)
        ):
            return trial
        step = step / 2
    return point


def _has_pole(outcome: BoundResponse) -> bool:
    return outcome.form.link.name == "inverse" and outcome.form.bounds[0] < 0


def _crosses_pole(outcome: BoundResponse, point: _Point, trial: _Point) -> bool:
    """Beyond the pole of 1 / eta the score says nothing of the fit, and there are other roots."""
    return _has_pole(outcome) and bool((point.mean * trial.mean < 0).any())


def _diverging(outcome: BoundResponse, point: _Point) -> list[str]:
    """Look for a direction that moves some means to their responses' bound, and no other mean."""
    values, (lower, upper) = outcome.values, outcome.form.bounds
    if lower < values.min() and values.max() < upper:
        return []
    near = 1e-3 * min(np.ptp(values), 1.0 if upper == 1 else np.inf)
    falling = (values <= lower) & (point.mean < lower + near)
    rising = (values >= upper) & (point.mean > upper - near)
    pinned = falling | rising
    if not pinned.any():
        return []
    from scipy.optimize import linprog

    basis = outcome.mean.basis
    others = np.vstack([basis[~pinned], np.zeros(basis.shape[1])])
    free = linalg.null_space(np.linalg.qr(others, mode="r"), rcond=1e-9)
    if not free.size:
        return []
    towards = (np.where(rising, 1, -1) * np.sign(point.slope))[pinned, None] * basis[pinned] @ free
    best = linprog(-towards.sum(axis=0), A_ub=-towards, b_ub=np.zeros(len(towards)), bounds=(-1, 1))
    if best.status != 0 or best.fun is None or best.fun > -1e-5:
        return []
    transform = outcome.mean.transform
    sizes = np.abs(transform @ free @ best.x) / np.linalg.norm(transform, axis=1)
    return [outcome.mean.names[j] for j in np.flatnonzero(sizes > 1e-6 * sizes.max())]
