"""Tables for the dispersion parameters, grouped by the terms of the structure."""

from collections.abc import Sequence

from pymcglm.display.table import Table
from pymcglm.inference.estimates import Estimates
from pymcglm.inference.wald import test_table
from pymcglm.moments.problem import Problem


def dispersion_table(problem: Problem, estimates: Estimates, joint: bool, use_f: bool) -> Table:
    groups: dict[tuple[tuple[str, str], ...], list[int]] = {}
    for outcome, slot in zip(problem.model.outcomes, problem.layout.slots, strict=True):
        for position, part in enumerate(outcome.components, start=slot.tau.start):
            labels: Sequence[tuple[str, str]] = [] if joint else [("response", outcome.name)]
            groups.setdefault((*labels, ("term", part.term)), []).append(position)
    rows = [(dict(labels), estimates.select(positions)) for labels, positions in groups.items()]
    title = f"{'MANOVA' if joint else 'ANOVA'} of the dispersion, Wald tests"
    note = "Type 3: each row tests that a term's taus are zero, after all other terms."
    return test_table(estimates, rows, use_f, title, [note])
