"""Likelihood ratio tests between nested linear restrictions, with their corrections."""

import functools
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, special

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_choice
from pymcglm._repeat import repeat
from pymcglm.likelihood.fitted.cumulants import expansion
from pymcglm.likelihood.model.bound import BoundModel
from pymcglm.likelihood.model.loglik import Likelihood
from pymcglm.likelihood.solver.maximise import STOPS, Maximum, better, maximise
from pymcglm.likelihood.solver.start import check_point

BARTLETTS = "bartlett", "bartlett_linear"  # LR / (1 + d), and LR (1 - d)
TRUSTED = 0.5, 2.0  # outside these, the next term of the expansion is as large as the first
_OFTEN_LIBERAL = 1.2  # above this, simulated sizes of 5% tests pass 6.5%
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Correction:
    """How to find the factor."""

    kind: str = "bartlett"
    draws: int = 999
    seed: Any = 0
    n_jobs: int | None = None

    def __post_init__(self) -> None:
        check_choice("correction", self.kind, [*BARTLETTS, "bootstrap", "none"])


@dataclass(frozen=True)
class Restricted:
    """The maximum over theta + free @ anything."""

    maximum: Maximum
    free: Floats


@dataclass(frozen=True)
class Ratio:
    statistic: float
    df: int
    factor: float
    doubt: str | None = None  # why there is no corrected p-value
    remark: str | None = None
    linear: bool = False

    @property
    def multiplier(self) -> float:
        if self.linear:
            return 2 - self.factor if self.factor < 2 else np.nan
        return 1 / self.factor if self.factor > 0 else np.nan

    def record(self) -> dict[str, Any]:
        corrected = self.statistic * self.multiplier
        return {
            "df": self.df,
            "statistic": self.statistic,
            "uncorrected_p_value": float(special.chdtrc(self.df, self.statistic)),
            "bartlett_factor": self.factor,
            "corrected_statistic": corrected,
            "p_value": np.nan if self.doubt else float(special.chdtrc(self.df, corrected)),
        }


def why_no_expansion(model: Likelihood) -> str | None:
    return model.scheme.why_no_expansion or model.family._why_no_expansion


def restrict(
    bound: BoundModel, theta: Floats, matrix: Floats, null: Floats, label: str
) -> Restricted:
    """Maximise where matrix @ reported parameters = null, coming from the estimate `theta`."""
    model = bound.model
    if not len(matrix):
        return Restricted(maximise(model, theta), np.eye(model.size))
    moves = check_point(bound, theta, "At the estimate").moves
    units = 1 / np.linalg.norm(moves, axis=0)
    axes = units[:, None] * np.linalg.inv(np.linalg.qr(moves * units, mode="r"))
    rows, null = matrix @ bound.transform, null - matrix @ bound.shift
    basis, triangle = np.linalg.qr((rows @ axes).T, mode="complete")
    count = len(rows)
    # The shift that changes the fit least; the other parameters make up for the fixed ones.
    gap = linalg.solve_triangular(triangle[:count].T, null - rows @ theta, lower=True)
    shift, free = axes @ basis[:, :count] @ gap, axes @ basis[:, count:]
    direct = units * np.linalg.lstsq(rows * units, null - rows @ theta, rcond=None)[0]
    far = gap @ gap > 0.25 * len(model.scheme.values) or not np.isnan(bound.given).all()
    best = maximise(model, theta + shift, free)
    if far or best.stop != "converged":
        best = better(best, maximise(model, theta + direct, free))
    if best.stop != "converged":
        best = better(best, _walk(model, theta, shift, free))
    if best.stop == "invalid":
        check_point(bound, theta + direct, f"Under '{label}'")
    if best.stop != "converged":
        advice = " Refit with a larger max_iter." * (best.stop == "limit")
        raise InputError(f"The model cannot be fitted under '{label}': {STOPS[best.stop]}.{advice}")
    return Restricted(best, free)


def _walk(model: Likelihood, theta: Floats, shift: Floats, free: Floats) -> Maximum:
    """Move the restriction to its value in stages, maximising at each."""
    done, stride = 0.0, 0.25
    while True:
        stride = min(stride, 1 - done)
        stage = maximise(model, theta + stride * shift, free)
        if stage.stop == "converged":
            theta, done = stage.theta, done + stride
            if done >= 1:
                return stage
        elif (stride := stride / 2) < 1e-3:
            return stage


def likelihood_ratio(
    model: Likelihood, larger: Restricted, null: Restricted, how: Correction
) -> Ratio:
    df = larger.free.shape[1] - null.free.shape[1]
    best, remark = larger.maximum, None
    if null.maximum.loglik > best.loglik + _ROUNDING * (1 + abs(best.loglik)):
        raise InputError(
            "The likelihood is higher under the null than at the estimate, so the fit is only a "
            "local maximum. Refit from other start values, or with lighter tails."
        )
    statistic, theta = max(2 * (best.loglik - null.maximum.loglik), 0.0), null.maximum.theta
    if how.kind == "none":
        return Ratio(statistic, df, 1.0)
    if how.kind == "bootstrap":
        factor, remark = _bootstrap_factor(model, theta, larger.free, null.free, how)
        doubt = None if factor > 0 else "Too many bootstrap fits failed to give a factor."
        return Ratio(statistic, df, factor, doubt, remark)
    if reason := why_no_expansion(model):
        offer = " Use correction='bootstrap'." if model.scheme.why_no_expansion is None else ""
        doubt = f"There is no Bartlett correction, because {reason}.{offer}"
        return Ratio(statistic, df, np.nan, f"{doubt} The plain test is uncorrected_pvalue.")
    try:
        epsilons = [expansion(model, theta, each.free).epsilon for each in (larger, null)]
    except np.linalg.LinAlgError:
        raise InputError(
            "Under that null some parameter has no effect on the fit, so the statistic is not "
            "chi-square. Test another value."
        ) from None
    factor = 1 + (epsilons[0] - epsilons[1]) / df
    ratio = Ratio(statistic, df, factor, linear=how.kind == "bartlett_linear")
    if all(TRUSTED[0] <= each <= TRUSTED[1] for each in (factor, ratio.multiplier)):
        if factor > _OFTEN_LIBERAL:
            fault = "miss its level" if ratio.linear else "reject too often"
            remark = (
                f"With a factor above {_OFTEN_LIBERAL}, the corrected test can still {fault}. "
                "Check it with correction='bootstrap'."
            )
        return replace(ratio, remark=remark)
    doubt = (
        f"The Bartlett factor is {factor:.3g}, so far from 1 that the expansion is not to be "
        "trusted, and there is no corrected p-value. Use correction='bootstrap', or a smaller "
        "model."
    )
    return replace(ratio, doubt=doubt)


def simulated_statistic(
    model: Likelihood, theta: Floats, larger: Floats, null: Floats, rng: np.random.Generator
) -> float:
    """LR on data drawn at theta, which satisfies the null; NaN if either fit fails."""
    drawn = model.simulated(theta, rng)
    small = maximise(drawn, theta, null)
    large = maximise(drawn, small.theta, larger)
    if small.stop != "converged" or large.stop != "converged":
        return np.nan
    return 2 * (large.loglik - small.loglik)


def _bootstrap_factor(
    model: Likelihood, theta: Floats, larger: Floats, null: Floats, how: Correction
) -> tuple[float, str]:
    draw = functools.partial(simulated_statistic, model, theta, larger, null)
    ratios = np.array(repeat(draw, how.draws, how.seed, how.n_jobs)) / (
        larger.shape[1] - null.shape[1]
    )
    kept = ratios[~np.isnan(ratios)]
    failed = f"{len(ratios) - len(kept)} of {len(ratios)} draws failed to fit"
    if len(kept) < max(0.8 * len(ratios), 2):
        return np.nan, f"{failed}."
    error = kept.std(ddof=1) / np.sqrt(len(kept))
    return float(
        kept.mean()
    ), f"Bootstrap factor, with a Monte Carlo error of {error:.2g}; {failed}."
