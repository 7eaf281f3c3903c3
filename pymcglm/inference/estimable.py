"""What can be estimated when columns were left out, for an empty cell or a nested factor."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, warn
from pymcglm.inference import wald
from pymcglm.inference.estimates import Contrast, Estimates, MeanModel
from pymcglm.inference.hypotheses import Hypothesis, read_hypothesis
from pymcglm.inference.parameters import Parameter
from pymcglm.inference.wald import TestResult

WHY_NOT = "an empty cell, or effects that the factors' layout cannot tell apart"


def of_full_rows(estimates: Estimates, mean: MeanModel, matrix: Floats) -> Contrast:
    """The rows have every column. One that cannot be estimated becomes zeros, valued NaN."""
    if (aliases := mean.predictor.aliases) is None:
        return estimates.of_mean(mean, matrix)
    estimable = aliases.estimable(matrix)
    contrast = estimates.of_mean(mean, matrix[:, aliases.kept] * estimable[:, None])
    return Contrast(contrast.rows, np.where(estimable, contrast.values, np.nan))


def warn_of_predictions(response: str, count: int) -> None:
    if count:
        warn(
            f"In {count} row{'s' * (count > 1)} the prediction of '{response}' cannot be "
            f"estimated, and is NaN: it rests on {WHY_NOT}."
        )


def _read_in_full(
    estimates: Estimates, hypothesis: Any, rhs: Any
) -> tuple[Hypothesis, list[Parameter]]:
    """Text may also name the columns that were left out, which follow the parameters."""
    extra, units = [], list(estimates.units())
    texts = hypothesis if isinstance(hypothesis, list | tuple) else [hypothesis]
    named = isinstance(hypothesis, Mapping) or all(isinstance(text, str) for text in texts)
    for mean in estimates.means if named else []:
        first = estimates.parameters[mean.positions.start]
        for term in mean.predictor.left_out:
            name = first.name.removesuffix(first.term) + term
            extra.append(Parameter(name, first.response, first.kind, term, name))
            units.append(units[mean.positions.start])
    return read_hypothesis(hypothesis, rhs, [*estimates.parameters, *extra], np.array(units)), extra


def hypothesis_test(
    estimates: Estimates, hypothesis: Any, rhs: Any, test: str | None
) -> TestResult:
    if not any(mean.predictor.aliases for mean in estimates.means):
        return wald.hypothesis_test(estimates, hypothesis, rhs, test)
    (read, _), use_f = _read_in_full(estimates, hypothesis, rhs), wald.uses_f(estimates, test)
    matrix, rest = np.hsplit(read.matrix, [len(estimates.parameters)])
    estimable, start = True, 0
    for mean in estimates.means:
        if (aliases := mean.predictor.aliases) is not None:
            full = np.zeros((len(matrix), len(aliases.kept)))
            full[:, aliases.kept] = matrix[:, mean.positions]
            if rest.size:
                full[:, ~aliases.kept] = rest[:, start : start + len(aliases.names)]
            start += len(aliases.names)
            estimable &= bool(aliases.estimable(full).all())
    if rest.any() and not estimable:
        frame = pd.DataFrame([{"term": read.text} | wald.untested(len(matrix), use_f)])
        note = f"This hypothesis cannot be estimated, so its test is NaN: it rests on {WHY_NOT}."
        return TestResult(frame, "Wald test", [note, *wald.method_notes(estimates, use_f)])
    note = (
        "These coefficients mean what they do only because the columns left out are held at zero. "
        "anova() and pairwise() do not depend on that choice."
    )
    rows = [({"term": read.text}, estimates.contrast(matrix, read.null))]
    table = wald.test_table(estimates, rows, use_f, "Wald test", [note] * (not estimable))
    return TestResult(table.frame, table.title, table.notes)


def refuse_left_out(estimates: Estimates, hypothesis: Any, rhs: Any) -> None:
    """For a test that refits, and so can name only the parameters."""
    if any(mean.predictor.aliases for mean in estimates.means):
        read, extra = _read_in_full(estimates, hypothesis, rhs)
        for place in np.flatnonzero(read.matrix[:, len(estimates.parameters) :].any(axis=0)):
            raise InputError(
                f"Cannot test '{read.text}': '{extra[place].name}' was left out, for {WHY_NOT}. "
                "Name only the parameters of the fit."
            )
