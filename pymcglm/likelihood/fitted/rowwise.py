"""What a fitted likelihood model says about rows: locations, dispersions, quantiles, residuals."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, check_choice
from pymcglm.design.evaluate import Evaluator
from pymcglm.inference.estimable import warn_of_predictions
from pymcglm.inference.wald import critical_value
from pymcglm.likelihood.families.extreme_value import Minima
from pymcglm.likelihood.model.loglik import Likelihood
from pymcglm.likelihood.model.predictors import Linear, spread
from pymcglm.likelihood.model.symbolic import Jet


def on_rows(
    model: Likelihood, evaluator: Evaluator, with_dispersion: bool
) -> tuple[Likelihood, Ints]:
    """The model's predictors on the complete rows of other data."""
    needs = model.location.needs() + (model.dispersion.needs() if with_dispersion else [])
    rows = np.flatnonzero(evaluator.complete(needs))
    for part in [model.location, *[model.dispersion] * with_dispersion]:
        if isinstance(part, Linear):
            estimable = part.source.estimable(evaluator, rows)
            warn_of_predictions("mu" if part is model.location else "phi", int(np.sum(~estimable)))
            rows = rows[estimable]
    model = replace(model, location=model.location.on(evaluator, rows))
    if with_dispersion:
        model = replace(model, dispersion=model.dispersion.on(evaluator, rows))
    return model, rows


def check_dispersion(model: Likelihood, values: Floats) -> None:
    if not (values > 0).all():
        raise InputError(
            f"The {model.dispersion_link.name} link makes the dispersion negative or undefined in "
            f"{np.sum(~(values > 0))} of these rows. Keep to the range of the data, or fit with "
            "dispersion_link='log'."
        )


def prediction(model: Likelihood, theta: Floats, what: str | float) -> tuple[Floats, Floats]:
    """Values and gradients of the "link", "response" or "dispersion" scale, or of a quantile."""
    with np.errstate(all="ignore"):
        if what == "dispersion":
            jet = model.dispersion_jet(theta)
            check_dispersion(model, jet.value)
            return jet.value, spread(jet.gradient, model.dispersion.index, model.size)
        jet = model.location.jet(theta) if what == "link" else model.location_jet(theta)
        gradient = spread(jet.gradient, model.location.index, model.size)
        if isinstance(what, str):
            return jet.value + model.scheme.origin * (what == "link"), gradient
        log_scale, sign = model.log_scale_jet(theta), model.family._sign
        check_dispersion(model, np.exp(log_scale.value))
    z = model.family._quantile(np.array([what if sign > 0 else 1 - what]))
    reach = sign * z * np.exp(log_scale.value)
    moved = spread(reach[:, None] * log_scale.gradient, model.dispersion.index, model.size)
    return jet.value + reach, gradient + moved


def with_interval(
    values: Floats, gradient: Floats, covariance: Floats, level: float, dfs: Floats, positive: bool
) -> pd.DataFrame:
    """By the delta method; for a positive quantity, on the log scale."""
    errors = np.sqrt(np.sum(gradient @ covariance * gradient, axis=1))
    margin = np.multiply.outer([-1, 1], errors * critical_value(level, dfs))
    low, high = values * np.exp(margin / values) if positive else values + margin
    return pd.DataFrame(
        {"estimate": values, "std_error": errors, "conf_low": low, "conf_high": high}
    )


def new_observation(
    model: Likelihood,
    theta: Floats,
    covariance: Floats,
    level: float,
    dfs: Floats,
    inflation: Floats,
) -> list[Floats]:
    """The two quantiles, each moved from the median by the root of its square and the median's
    squared margin of error. With t and an `inflation` of n / (n - p), the normal case is exact."""
    median, gradient = prediction(model, theta, 0.5)
    critical = critical_value(level, dfs)
    squares = critical**2 * np.sum(gradient @ covariance * gradient, axis=1)
    tail, ends = max(float(special.ndtr(-critical.max(initial=0))), 1e-15), []
    for sign, probability in ((-1, tail), (1, 1 - tail)):
        reach = prediction(model, theta, probability)[0] - median
        ends.append(median + sign * np.sqrt(inflation * (reach**2 + squares)))
    return ends


def parameters_by_row(
    model: Likelihood, theta: Floats, covariance: Floats, bias: Floats | None
) -> dict[str, Floats]:
    def corrected(jet: Jet, index: Ints) -> Floats:
        if bias is None:
            return jet.value
        own = covariance[np.ix_(index, index)]
        curvature = 0 if jet.hessian is None else np.tensordot(jet.hessian, own) / 2
        return jet.value - jet.gradient @ bias[index] - curvature

    columns = {
        "mu": corrected(model.location_jet(theta), model.location.index),
        "phi": corrected(model.dispersion_jet(theta), model.dispersion.index),
    }
    if is_weibull(model):
        with np.errstate(over="ignore"):
            columns |= {"weibull_shape": 1 / columns["phi"], "weibull_scale": np.exp(columns["mu"])}
    return columns


def is_weibull(model: Likelihood) -> bool:
    return isinstance(model.family, Minima) and model.family._sign > 0


def residuals(model: Likelihood, theta: Floats, kind: str, seed: Any) -> Floats:
    check_choice("kind of residual", kind, ["raw", "standardized", "quantile"])
    scale, scheme, sign = model.location_and_scale(theta)[1], model.scheme, model.family._sign
    raw = model.residuals(theta)
    if kind != "quantile":
        return raw if kind == "raw" else raw / scale
    below, above = model.family._below_and_above(sign * raw / scale)
    # A censored value lies somewhere in a tail: draw where (Dunn and Smyth 1996).
    # From a child stream, because the same seed may have simulated these very data.
    rng = np.random.default_rng(seed).spawn(1)[0]
    share = np.where(scheme.observed, 1.0, rng.uniform(size=len(raw)))
    if scheme.mirrors or sign > 0:
        below, above = below + above * (1 - share), above * share
    else:
        below, above = below * share, above + below * (1 - share)
    return sign * np.where(below < above, special.ndtri(below), -special.ndtri(above))
