"""The likelihood ratio tests that users ask for: one null, a table of terms, and intervals."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, warn
from pymcglm.display.table import Table
from pymcglm.inference.anova import check_has_terms, term_hypotheses, type_note, with_untested_terms
from pymcglm.inference.estimates import Estimates, left_out_notes
from pymcglm.inference.hypotheses import read_hypothesis
from pymcglm.inference.intervals import invert_test
from pymcglm.inference.wald import TestResult
from pymcglm.likelihood.fitted.ratio import (
    Correction,
    Ratio,
    Restricted,
    likelihood_ratio,
    restrict,
)
from pymcglm.likelihood.model.bound import BoundModel
from pymcglm.likelihood.model.predictors import Linear
from pymcglm.likelihood.solver.maximise import Maximum

_METHODS = {
    "bartlett": "p_value is that of the statistic over its Bartlett factor, found under the null.",
    "bartlett_linear": (
        "p_value is that of the statistic times 1 - d, where 1 + d is its Bartlett factor, found "
        "under the null."
    ),
    "bootstrap": "p_value is that of the statistic over its mean in data simulated under the null.",
    "none": "No correction.",
}


class LRTest(TestResult):
    """A likelihood ratio test. `statistic` is the plain one, and `pvalue` the corrected test's."""

    @property
    def bartlett_factor(self) -> float:
        """The expected statistic over its df, under the null; for a pseudo-likelihood, `factor`."""
        return float(self.frame["factor" if "factor" in self.frame else "bartlett_factor"].iloc[0])

    @property
    def corrected_statistic(self) -> float:
        """The statistic divided by the factor 1 + d; with "bartlett_linear", times 1 - d."""
        return float(self.frame["corrected_statistic"].iloc[0])

    @property
    def uncorrected_pvalue(self) -> float:
        """The p-value of the plain statistic."""
        return float(self.frame["uncorrected_p_value"].iloc[0])


@dataclass(frozen=True)
class Tester:
    """Tests against one maximum. `units` are the reported parameters' rough standard errors."""

    bound: BoundModel
    maximum: Maximum
    units: Floats
    how: Correction
    notes: Sequence[str] = ()

    def ratio(
        self, tested: Floats, null: Floats, label: str, assumed: Floats | None = None
    ) -> Ratio:
        """Test `tested` in the model where the rows `assumed` are zero."""
        bound, theta = self.bound, self.maximum.theta
        larger = Restricted(self.maximum, np.eye(len(theta)))
        if assumed is not None and len(assumed):
            larger = restrict(bound, theta, assumed, np.zeros(len(assumed)), label)
            tested, null = np.vstack([assumed, tested]), np.append(np.zeros(len(assumed)), null)
        smaller = restrict(bound, larger.maximum.theta, tested, null, label)
        return likelihood_ratio(bound.model, larger, smaller, self.how)

    def table(self, ratios: dict[str, Ratio], title: str, notes: Sequence[str] = ()) -> Table:
        frame = pd.DataFrame({"term": label} | each.record() for label, each in ratios.items())
        labels_of: dict[str, list[str]] = {}
        for label, each in ratios.items():
            if each.remark:
                labels_of.setdefault(each.remark, []).append(label)
        remarks = [f"{', '.join(labels)}: {remark}" for remark, labels in labels_of.items()]
        doubts = list(dict.fromkeys(each.doubt for each in ratios.values() if each.doubt))
        for doubt in doubts:
            warn(doubt)
        method = f"Reference distribution: chi-square. {_METHODS[self.how.kind]}"
        warnings = [f"WARNING: {doubt}" for doubt in doubts]
        return Table(frame, title, [*notes, method, *remarks, *self.notes, *warnings])

    def _single(self, matrix: Floats, null: Floats, label: str) -> LRTest:
        table = self.table({label: self.ratio(matrix, null, label)}, "Likelihood ratio test")
        return LRTest(table.frame, table.title, table.notes)

    def test(self, hypothesis: Any, rhs: Any) -> LRTest:
        read = read_hypothesis(hypothesis, rhs, self.bound.parameters, self.units)
        return self._single(read.matrix, read.null, read.text)

    def constant_dispersion(self) -> LRTest:
        part, size = self.bound.model.dispersion, self.bound.model.size
        if not isinstance(part, Linear):
            raise InputError("The dispersion is nonlinear. State its constant case in lr_test().")
        basis = part.source.basis
        constant = basis.mean(axis=0)
        if part.source.offset is not None or not np.allclose(basis @ constant, 1):
            raise InputError("No coefficients make this dispersion constant. Give it an intercept.")
        if len(constant) == 1:
            raise InputError("The dispersion is already constant. Fit with dispersion='~ x' first.")
        rows = linalg.null_space(constant[None]).T @ np.linalg.inv(part.source.transform)
        return self._single(
            rows @ np.eye(size)[part.index], np.zeros(len(rows)), "constant dispersion"
        )

    def anova(self, estimates: Estimates, kind: int, notes: Sequence[str]) -> Table:
        ratios = {
            label: self.ratio(tested, np.zeros(len(tested)), label, assumed)
            for mean in estimates.means
            for label, tested, assumed in term_hypotheses(estimates, [mean], kind)
        }
        if any(mean.predictor.aliases for mean in estimates.means):
            check_has_terms(list(ratios), estimates.means)
        if not ratios:
            raise InputError(
                "The model has no linear terms to test. Use lr_test() for a parameter."
            )
        notes = [type_note(kind), *notes, *left_out_notes(estimates.means)]
        table = self.table(ratios, f"Type {kind} likelihood ratio tests", notes)
        return with_untested_terms(table, [[mean] for mean in estimates.means], kind)

    def interval(self, position: int, level: float) -> tuple[float, float]:
        """The values that the corrected test does not reject."""
        name, row = self.bound.names()[position], np.eye(self.bound.model.size)[[position]]
        estimate = float(self.bound.reported(self.maximum.theta)[position])

        def corrected(value: float) -> float:
            ratio = self.ratio(row, np.array([value]), f"{name} = {value:g}")
            if ratio.doubt:
                raise InputError(ratio.doubt)
            return ratio.statistic * ratio.multiplier

        return invert_test(corrected, name, estimate, self.units[position], level)
