"""What a row of a study should show: its nominal range, or else a known limit."""

import numpy as np

ERRORS = 3  # Monte Carlo errors


def within(value: float, low: float, high: float) -> str:
    return "ok" if low <= value <= high else "OFF"


def margin(rate: float, runs: int, errors: float = ERRORS) -> float:
    """How far chance moves a percentage. The added run serves for rates near 0 and 100."""
    runs = max(runs, 1)
    return errors * np.sqrt(rate * (100 - rate) / runs) + 100 / runs


def known(rate: float, stated: float, runs: int, why: str) -> str:
    """A known limit is OFF if it gets worse, and also if it gets better: the docs state it."""
    if abs(rate - stated) <= margin(stated, runs):
        return f"known: {why}"
    return f"OFF: {rate:.3g}%, where {stated:g}% is stated for '{why}'"


def failures(count: int, runs: int, stated: float | None = None) -> str:
    """Runs with no result are left out of a rate, so their own share is judged too."""
    rate = 100 * count / runs
    if stated is not None:
        return known(rate, stated, runs, "runs with no result")
    return "ok" if rate <= 0.5 else f"OFF: {rate:.3g}% of the runs have no result"


def together(*verdicts: str) -> str:
    """What is OFF comes first."""
    notable = sorted((v for v in verdicts if v != "ok"), key=lambda v: not v.startswith("OFF"))
    return "; ".join(notable) or "ok"
