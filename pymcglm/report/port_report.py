"""The report of `pymcglm port`."""

import html
from collections import Counter

import pandas as pd

from pymcglm import __version__
from pymcglm.display.crosscheck import AGREES, FAILS
from pymcglm.display.table import Summary, Table
from pymcglm.rcompat.porting import defaults
from pymcglm.rcompat.porting.judging import verdict_frame
from pymcglm.rcompat.porting.port import Outcome, Port

_MOST_ROWS = 20
_PAGE = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><title>{title}</title>
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body {{ font: 15px/1.45 system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }}
table {{ border-collapse: collapse; display: block; overflow-x: auto }}
th, td {{ padding: .2em .7em; border-bottom: 1px solid #ccc; vertical-align: top }}
p:has(strong) {{ margin-top: 2.2em }}
</style></head><body>
{body}
</body></html>
"""
_DEFAULTS = (
    'pymcglm.mcglm uses convention="exact", whose standard errors of tau, power and rho are valid, '
    "and solves the equations in full. fit.anova and fit.manova have the classical types, which "
    "htmcglm's are not. Listed are the estimates that move by 1% of a standard error, the standard "
    "errors that move by 1%, and the p-values that move by 2%."
)


class PortReport:
    def __init__(self, source: str, port: Port, failure: str | None) -> None:
        self.source, self.port, self.outcomes, self.failure = source, port, port.outcomes, failure
        results = [each for each in self.outcomes if not each.failed_in_r]
        self.unchecked = [each for each in results if not each.checked]
        self.disagrees = any(each.verdict == FAILS for each in results)
        self.empty = not results
        self.complete = not (self.empty or self.unchecked or failure)

    def _conclusions(self) -> list[str]:
        counts = Counter(each.verdict.split(":")[0] for each in self.outcomes)
        notes = ["Verdicts: " + ", ".join(f"{k} ({n})" for k, n in counts.items()) + "."] * bool(
            counts
        )
        if self.failure:
            notes.append(f"The script FAILED, so these are only its calls so far. {self.failure}")
        if self.empty:
            return [*notes, "There is nothing to check: no call of mcglm() gave a fit."]
        if self.unchecked:
            notes.append(f"Calls NOT checked: {', '.join(str(e.number) for e in self.unchecked)}.")
        flips = [e.number for e in self.outcomes for row in e.changes if row[-1] != "same"]
        where = ", ".join(map(str, dict.fromkeys(flips)))
        return [
            *notes,
            f"Conclusions at 5% that change under our defaults: {len(flips)}, in call {where}."
            if flips
            else "No conclusion at 5% changes under our defaults.",
            "The data preparation is not translated: analysis.py reads the data as R had them.",
        ]

    @property
    def calls(self) -> Table:
        rows = [[e.number, e.function, e.variable, e.verdict] for e in self.outcomes]
        frame = pd.DataFrame(rows, columns=["call", "function", "in analysis.py", "verdict"])
        versions = self.port.versions | {"pymcglm": __version__}
        notes = [*self._conclusions(), ", ".join(f"{k} {v}" for k, v in versions.items()) + "."]
        return Table(frame, f"{self.source}, against R", notes)

    def _changes(self) -> Table:
        rows = [[each.number, *row] for each in self.outcomes for row in each.changes]
        rows.sort(key=lambda row: row[-1] == "same")
        frame = pd.DataFrame(rows, columns=["call", *defaults.COLUMNS], dtype=object)
        notes = ["Nothing changes."] * (not rows) + [_DEFAULTS]
        return Table(frame, "What changes under pymcglm's defaults", notes)

    def _details(self, outcome: Outcome) -> Table:
        differing = [row for row in outcome.rows if row[-1] != AGREES]
        differing.sort(key=lambda row: row[-1] != FAILS)
        count = f"{len(outcome.rows) - len(differing)} of {len(outcome.rows)} values agree."
        more = f" verdicts.csv has the {len(differing) - _MOST_ROWS} other differences."
        notes = [count + more * (len(differing) > _MOST_ROWS)] * outcome.checked + outcome.notes
        return Table(
            verdict_frame(differing[:_MOST_ROWS]), f"Call {outcome.number}: {outcome.text}", notes
        )

    def files(self) -> dict[str, bytes]:
        changes = [] if self.empty else [self._changes()]
        whole = Summary([self.calls, *changes, *map(self._details, self.outcomes)])
        values = verdict_frame([row for each in self.outcomes for row in each.rows])
        owners = [each for each in self.outcomes for _ in each.rows]
        values.insert(0, "function", [each.function for each in owners])
        values.insert(0, "call", [each.number for each in owners])
        texts = {
            "report.html": _PAGE.format(title=html.escape(self.source), body=whole.to_html()),
            "report.md": whole.to_markdown() + "\n",
            "verdicts.csv": values.to_csv(index=False, lineterminator="\n"),
        }
        return {name: text.encode(errors="replace") for name, text in texts.items()}
