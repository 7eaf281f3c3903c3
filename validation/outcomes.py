"""The result of each comparison, and the table that a command prints."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from tabulate import tabulate

from pymcglm import InputError
from pymcglm.rcompat.agreement import Difference, differences


@dataclass(frozen=True)
class Outcome:
    name: str
    verdict: str  # "agrees", "DISAGREES" or "not run"
    values: int = 0
    share: float | None = None
    remark: str = ""


def not_run(name: str, why: str) -> Outcome:
    return Outcome(name, "not run", remark=why)


def compare_results(
    name: str,
    theirs: dict[str, Any],
    ours: dict[str, Callable[[], Any]],
    slack: Callable[[str], Any],
) -> Outcome:
    found: list[Difference] = []
    for key, value in theirs.items():
        if key == "versions":
            continue
        if key not in ours:
            return Outcome(name, "DISAGREES", remark=f"we cannot compute '{key}'")
        try:
            found += differences(key, value, ours[key](), slack(key))
        except InputError as error:
            return Outcome(name, "DISAGREES", remark=f"{key}: {error}")
    if not found:
        return not_run(name, "it has no results")
    worst = max(found, key=lambda each: each.share)
    detail = "" if worst.agrees else f": {str(worst.theirs)[:60]} and {str(worst.ours)[:60]}"
    verdict = "agrees" if worst.agrees else "DISAGREES"
    return Outcome(name, verdict, len(found), worst.share, worst.path + detail)


def report(outcomes: Iterable[Outcome]) -> int:
    """Print the table, and give the exit status."""
    listed = list(outcomes)
    rows = [(o.name, o.verdict, o.values, o.share, o.remark) for o in listed]
    print(
        tabulate(
            rows,
            ["case", "verdict", "values", "difference / tolerance", "largest in"],
            floatfmt=".2g",
        )
    )
    counts = {v: sum(o.verdict == v for o in listed) for v in ("agrees", "DISAGREES", "not run")}
    print(
        f"\n{counts['agrees']} agree, {counts['DISAGREES']} disagree, {counts['not run']} not run; "
        f"{sum(o.values for o in listed):,} values compared."
    )
    if not counts["agrees"] + counts["DISAGREES"]:
        print("Nothing was compared.")
    return int(bool(counts["DISAGREES"]) or not counts["agrees"])
