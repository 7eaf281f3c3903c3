"""Tables for the dispersion parameters, grouped by the terms of the structure."""

from collections.abc import Sequence

from pymcglm._errors import InputError
from pymcglm.display.table import Table
from pymcglm.inference.estimates import Estimates
from pymcglm.inference.parameters import fixed_note
from pymcglm.inference.wald import TestResult, test_table, uses_f
from pymcglm.moments.estimator.batched import BatchedModel


def dispersion_table(
    batched: BatchedModel, estimates: Estimates, joint: bool, use_f: bool
) -> Table:
    groups: dict[tuple[tuple[str, str], ...], list[int]] = {}
    for outcome, slot in zip(batched.model.outcomes, batched.layout.slots, strict=True):
        for position, part in enumerate(outcome.components, start=slot.tau.start):
            if batched.parameters[position].fixed is not None:
                continue
            labels: Sequence[tuple[str, str]] = [] if joint else [("response", outcome.name)]
            groups.setdefault((*labels, ("term", part.term)), []).append(position)
    rows = [(dict(labels), estimates.select(positions)) for labels, positions in groups.items()]
    title = f"{'MANOVA' if joint else 'ANOVA'} of the dispersion, Wald tests"
    note = "Type 3: each row tests that a term's taus are zero, after all other terms."
    return test_table(estimates, rows, use_f, title, [note, *fixed_note(batched.parameters)])


def correlation_table(batched: BatchedModel, estimates: Estimates, test: str | None) -> TestResult:
    rho = batched.layout.rho
    if rho.start == rho.stop:
        raise InputError("The model has one response, so it has no correlations to test.")
    free = [j for j in range(rho.start, rho.stop) if batched.parameters[j].fixed is None]
    if not free:
        raise InputError("Every rho is fixed, so there are no correlations to test.")
    rows = [({"term": "all rho = 0"}, estimates.select(free))]
    title = "Wald test that the responses are uncorrelated"
    table = test_table(estimates, rows, uses_f(estimates, test), title)
    return TestResult(table.frame, table.title, table.notes)
