"""Partial eta squared for the terms of a linear model, with its interval."""

import numpy as np
from scipy import special

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_level
from pymcglm.display.table import Table
from pymcglm.inference.estimates import Estimates


def refusal(reason: str) -> InputError:
    return InputError(
        f"Partial eta squared is defined for the normal linear model, but here {reason}. Report "
        "differences or ratios with their intervals instead, from pairwise() or contrast()."
    )


def with_effect_sizes(table: Table, estimates: Estimates, shares: Floats, level: float) -> Table:
    """`shares` has each response's fitted variance, over its residual mean square."""
    check_level(level)
    frame = table.frame
    residual_df = estimates.used - len(estimates.means[0].predictor.names)
    dfs = frame["df"].to_numpy()
    # Each term's sum of squares, over the residual mean square.
    squares = frame["statistic"].to_numpy() * (dfs if "den_df" in frame else 1)
    responses = [mean.response for mean in estimates.means]
    squares = squares * shares[[responses.index(name) for name in frame["response"]]]
    low, high = (
        np.array(
            [_noncentrality(s, df, residual_df, p) for s, df in zip(squares, dfs, strict=True)]
        )
        for p in ((1 + level) / 2, (1 - level) / 2)
    )
    # Smithson's (2001) limits. The other terms' df are left out, as they are in the estimate.
    rows = dfs + residual_df + 1
    frame = frame.assign(
        partial_eta_sq=squares / (squares + residual_df),
        conf_low=low / (low + rows),
        conf_high=high / (high + rows),
    )
    note = f"Partial eta squared has two-sided {100 * level:g}% intervals, from the noncentral F."
    return Table(frame, table.title, [*table.notes, note])


def _noncentrality(squares: float, df: int, residual_df: int, below: float) -> float:
    """That with which F falls below the observed one with this probability, or else 0."""
    from scipy.optimize import brentq
    from scipy.stats import ncf

    if np.isnan(squares):
        return np.nan
    if special.fdtr(df, residual_df, squares / df) <= below:
        return 0.0
    if squares > 1e6 * residual_df:  # the numerator of F is then as good as constant
        return float(squares * special.chdtri(residual_df, below) / residual_df)

    def excess(noncentrality: float) -> float:
        return float(ncf.cdf(squares / df, df, residual_df, max(noncentrality, 1e-300)) - below)

    upper = squares + 10.0
    while excess(upper) > 0:
        upper *= 2
    return float(brentq(excess, 0, upper))
