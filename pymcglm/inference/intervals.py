"""An interval as the values that a test does not reject."""

import functools
from collections.abc import Callable, Mapping

import numpy as np
from scipy import special

from pymcglm._errors import InputError, check_level, warn


def invert_test(
    statistic: Callable[[float], float],
    name: str,
    estimate: float,
    error: float,
    level: float,
    ends: Mapping[float, tuple[float, float]] | None = None,
) -> tuple[float, float]:
    """`statistic` of the true value is chi-square with 1 df. It may raise InputError.

    `error` is a rough standard error, which sets the first stride. `ends` may give, for the side
    -1 or 1, the last value to try, and the end to report if even that is not rejected.
    """
    from scipy.optimize import brentq

    check_level(level)
    reach = -float(special.ndtri((1 - level) / 2))

    @functools.cache
    def excess(errors: float) -> float:
        return float(np.sqrt(statistic(estimate + errors * error) if errors else 0) - reach)

    def end(side: float) -> float:
        inside, stride, cause = 0.0, side * reach, ""
        last, limit = (ends or {}).get(side, (side * np.inf, np.nan))
        room = max(side * (last - estimate) / error, 0)
        while 1e-3 < abs(stride) / reach < 1e12:
            final = abs(inside + stride) >= room
            stride = side * room - inside if final else stride
            try:
                if excess(inside + stride) > 0:
                    root = brentq(excess, inside, inside + stride, xtol=1e-9)
                    return float(estimate + root * error)
                if final:
                    return limit
                growth = 0.5 if cause else 1.5 if abs(stride) < 10 * reach else 4
                inside, stride = inside + stride, stride * growth
            except InputError as failure:  # the end may still lie before what failed
                stride, cause = stride / 2, str(failure)
        which = "lower" if side < 0 else "upper"
        warn(f"The interval of '{name}' has no {which} end. {cause or 'No value is rejected.'}")
        return np.nan if cause else side * np.inf

    return end(-1.0), end(1.0)
