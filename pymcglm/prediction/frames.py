"""Predictions as frames, with their errors, and intervals that keep to the response's range."""

from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Bools, Floats
from pymcglm._errors import InputError, check_choice, warn
from pymcglm.inference import prediction as of_means
from pymcglm.inference.estimates import Estimates
from pymcglm.inference.wald import critical_value
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.prediction import predictor
from pymcglm.prediction.predictor import Prediction
from pymcglm.prediction.rows import Moments, moments_on
from pymcglm.simulation.margins import margin_kind, possible_margin

_ROUNDING = 1e-9
_CONTINUOUS = {"count": "gamma", "binomial": "beta"}


def predict(
    fitted: FittedModel,
    estimates: Estimates,
    data: pd.DataFrame | None,
    conditional: bool,
    interval: str | None,
    scale: str,
    level: float,
    use_f: bool,
) -> pd.DataFrame:
    check_choice("scale", scale, of_means.SCALES)
    model, frames = fitted.batched.model, {}
    linked = scale == "link" and any(each.form.link.name != "identity" for each in model.outcomes)
    if linked and interval == "prediction":
        raise InputError("A new observation has no link scale. Leave scale='link' out.")
    means = of_means.predict(estimates, data, "response", bool(interval), level, use_f)
    means = means if interval else pd.concat({"estimate": means}, axis=1).swaplevel(axis=1)
    new = None if data is None else model.evaluator.on(data)
    table, rows = (model.evaluator, model.rows) if new is None else (new, np.arange(len(new.frame)))
    moments = [
        moments_on(fitted, r, table, rows, means[outcome.name, "estimate"].to_numpy(float))
        for r, outcome in enumerate(model.outcomes)
    ]
    found = (predictor.conditional if conditional else predictor.marginal)(fitted, moments, new)
    for r, outcome in enumerate(model.outcomes):
        own, frame = moments[r], pd.DataFrame(means[outcome.name]).copy()
        _warn_of_no_variance(outcome.name, own)
        frame["estimate"] = _within_range(outcome, own.mean + own.scale * found[r].shift, own.scale)
        if interval:
            gradient = -own.scale[:, None] * found[r].gradient
            gradient[:, fitted.batched.layout.slots[r].beta] += own.slope[:, None] * own.basis
            errors = errors_of_betas(fitted, estimates, gradient)
            _add_interval(frame, outcome, own, found[r], errors, interval == "prediction", level)
        frames[outcome.name] = _on_link_scale(frame, outcome) if linked else frame
    result = pd.concat(frames, axis=1)
    return result if interval else result.droplevel(1, axis=1)


def _warn_of_no_variance(name: str, moments: Moments) -> None:
    lost, no_trials = np.isnan(moments.scale) & ~np.isnan(moments.mean), np.isnan(moments.trials)
    for rows, cause in [
        (lost & no_trials, "its trials are missing"),
        (lost & ~no_trials, "its mean is outside the range of its variance function"),
    ]:
        if rows.any():
            warn(f"In {rows.sum()} rows the prediction of '{name}' is NaN, as {cause}.")


def errors_of_betas(fitted: FittedModel, estimates: Estimates, gradient: Floats) -> Floats:
    """The standard errors of functions with these gradients in the working betas."""
    slots, betas = fitted.batched.layout.slots, fitted.batched.layout.betas
    steps = np.concatenate([np.diag(slot.beta_transform) for slot in slots])
    rows = np.nan_to_num(gradient) * np.diag(estimates.jacobian)[:betas] / steps
    return np.sqrt(np.sum(rows @ estimates.covariance[:betas, :betas] * rows, axis=1).clip(0))


def without_negatives(variance: Floats, typical: Floats | float, name: str) -> Floats:
    """Zero for a rounded zero, and NaN for a variance that is truly negative."""
    negative = variance < -1e-6 * typical
    if negative.any():
        warn(
            f"{negative.sum()} predictions of '{name}' have no standard error, as the fitted "
            "covariance gives them a negative variance. Look for a negative tau, and remove its "
            "term; or for new times that a term of covariances cannot reach."
        )
    return np.where(negative, np.nan, np.maximum(variance, 0))


def _within_range(outcome: BoundResponse, estimate: Floats, scale: Floats) -> Floats:
    variance = outcome.form.variance
    clipped = np.clip(estimate, variance.lower, variance.upper)
    if moved := int(np.sum(np.abs(clipped - estimate) > _ROUNDING * scale)):
        warn(
            f"In {moved} rows the best linear predictor of '{outcome.name}' is outside the range "
            "of the response, and was moved to its end."
        )
    return clipped


def _add_interval(
    frame: pd.DataFrame,
    outcome: BoundResponse,
    moments: Moments,
    found: Prediction,
    of_betas: Floats,
    of_observation: bool,
    level: float,
) -> None:
    """`frame` has the interval of the mean, which stays where no term is shared."""
    variance = found.variance + np.where(of_observation & ~found.whole, found.own, 0)
    typical = np.abs(found.own) + np.nanmax(np.abs(np.r_[found.variance, found.shift**2, 0]))
    variance = without_negatives(variance, typical, outcome.name)
    errors = np.sqrt(moments.scale**2 * variance + of_betas**2)
    estimate = frame["estimate"].to_numpy()
    errors[np.isnan(estimate + frame["std_error"].to_numpy())] = np.nan
    dfs = frame["den_df"].to_numpy() if "den_df" in frame else np.full(len(frame), np.inf)
    reach = np.multiply.outer([-1, 1], critical_value(level, dfs))
    discrete = found.whole | of_observation
    ends = _ends(outcome, estimate, errors, moments.trials, discrete, reach)
    rounding = _ROUNDING * np.abs(found.own)
    unshared = (np.abs(variance) < rounding) & (found.shift**2 < _ROUNDING * rounding) & ~discrete
    for column, values in zip(["std_error", "conf_low", "conf_high"], [errors, *ends], strict=True):
        frame[column] = np.where(unshared, frame[column], values)


def _ends(
    outcome: BoundResponse,
    mean: Floats,
    errors: Floats,
    trials: Floats,
    discrete: Bools,
    reach: Floats,
) -> Floats:
    """The quantiles of a distribution with these moments, at the normal deviates `reach`."""
    form, kind = outcome.form.variance, margin_kind(outcome)
    ends = np.clip(mean + reach * errors, form.lower, form.upper)
    room = np.minimum(mean - form.lower, form.upper - mean)
    spread = (room > 1e-3 * errors) & (errors > 1e-5 * np.abs(mean))
    for own, rows in ((kind, spread & discrete), (_CONTINUOUS.get(kind, kind), spread & ~discrete)):
        margin = possible_margin(own, mean[rows], errors[rows] ** 2, trials[rows])[0]
        ends[:, rows] = [margin.of_normal(z[rows]) for z in reach]
    return ends


def _on_link_scale(frame: pd.DataFrame, outcome: BoundResponse) -> pd.DataFrame:
    link, columns = outcome.form.link, dict[str, Any]()

    def carried(values: Any) -> Floats:
        return link.predictor(np.clip(np.asarray(values), link.lower, link.upper))

    with np.errstate(all="ignore"):
        columns["estimate"] = eta = carried(frame["estimate"])
        if "std_error" in frame:
            ends = np.sort(carried(frame[["conf_low", "conf_high"]]), axis=1)
            errors = frame["std_error"].to_numpy() / np.abs(link.slope(eta))
            columns |= {"std_error": errors, "conf_low": ends[:, 0], "conf_high": ends[:, 1]}
    return frame.assign(**columns)
