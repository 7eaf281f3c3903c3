"""When one of our results agrees with R's."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

RELATIVE = 1e-5
OF_STANDARD_ERROR = 1e-4
# R rounds these. pAIC and pBIC are computed from the rounded plogLik.
_FOUR_DECIMALS = {
    "Chi",
    "Pr(>Chi)",
    "Chi.Square",
    "p.value",
    "Chi-square",
    "p-value",
    "Hotelling-Lawley",
}
_THREE_DECIMALS = 5e-4
_ROUNDING = {"plogLik": 0.005, "pAIC": 0.01, "pBIC": 0.01, "pKLIC": 0.01}
_ROUNDING |= dict.fromkeys(_FOUR_DECIMALS, 5e-5)


@dataclass(frozen=True)
class Difference:
    """One value of R's beside ours. `share` is the difference over the tolerance."""

    path: str
    theirs: Any
    ours: Any
    share: float

    @property
    def agrees(self) -> bool:
        return self.share <= 1


def differences(path: str, theirs: Any, ours: Any, slack: Any = 0.0) -> Iterator[Difference]:
    """Compare nested lists and records. `slack`, an absolute allowance, may be nested alike."""
    if isinstance(theirs, dict) and isinstance(ours, dict) and list(theirs) == list(ours):
        for key, value in theirs.items():
            yield from differences(f"{path}.{key}", value, ours[key], slack + _ROUNDING.get(key, 0))
    elif isinstance(theirs, list) and isinstance(ours, list) and len(theirs) == len(ours):
        for number, (first, second) in enumerate(zip(theirs, ours, strict=True)):
            own = slack[number] if np.ndim(slack) else slack
            yield from differences(f"{path}[{number}]", first, second, own)
    elif isinstance(theirs, int | float | None) and isinstance(ours, int | float):
        theirs = np.nan if theirs is None else theirs
        if np.isnan(theirs) or np.isnan(ours) or theirs == ours:
            share = 0.0 if np.isnan(theirs) == np.isnan(ours) else np.inf
        else:
            share = abs(ours - theirs) / max(RELATIVE * abs(theirs) + slack, 1e-300)
        yield Difference(path, theirs, ours, float(share))
    else:
        yield Difference(path, theirs, ours, 0.0 if theirs == ours else np.inf)


def rounding_of(function: str, column: str) -> float:
    """Half the last digit that R keeps in a column of a function's table."""
    rounded = _ROUNDING.get(column, 0.0)
    return rounded and rounded + _THREE_DECIMALS * (function == "mc_manova_disp")


def slack_for(key: str, results: dict[str, Any], our_errors: Any) -> Any:
    """The absolute allowance of one of R's results, on the scale of its standard errors."""
    errors = np.array(results.get("std_errors", our_errors), dtype=float)
    if key in ("estimates", "confint"):
        return OF_STANDARD_ERROR * np.nan_to_num(errors)
    if key == "vcov":
        scale = np.sqrt(np.abs(np.diag(np.array(results[key], dtype=float))))
        return RELATIVE * np.outer(scale, scale)
    if key == "mc_manova_disp":
        return _THREE_DECIMALS
    return RELATIVE if key.endswith("residuals_head") else 0.0
