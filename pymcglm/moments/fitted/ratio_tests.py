"""The pseudo-likelihood ratio tests that users ask for: one null, tables, and intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, listing, warn
from pymcglm._implicit import unit_rows
from pymcglm.display.table import Table
from pymcglm.inference.estimates import Estimates
from pymcglm.inference.hypotheses import read_hypothesis
from pymcglm.inference.intervals import invert_test
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.restriction import Restriction, holding
from pymcglm.moments.fitted.ratio import Profile, SingularNull, nonlinear_parameters
from pymcglm.moments.fitted.ratio_factor import Factors
from pymcglm.moments.solver.fit import FittedModel, blas_for

_COLUMNS = ["df", "statistic", "uncorrected_p_value", "factor", "corrected_statistic", "p_value"]
_MOST_ELIMINATION = 1e10  # restrictions^2 x parameters, which every step of a refit pays
_MOST_REFITTED = 100_000  # refits x rhos, which is a minute or so


def check_quick(layout: Layout, refits: int, restrictions: int = 1) -> None:
    """Refuse ratio tests that would take many minutes, as only those of many responses can."""
    if not layout.has_many_rhos:
        return
    start = f"With {len(layout.slots)} responses, this would take too long: it refits the model"
    if restrictions**2 * layout.size > _MOST_ELIMINATION:
        raise InputError(
            f"{start} under {restrictions:,} restrictions. Test fewer, or use the Wald test."
        )
    if refits * len(layout.pairs[0]) > _MOST_REFITTED:
        raise InputError(
            f"{start} about {refits:,} times. Name a few parameters in lr_test or lr_conf_int, or "
            "use the Wald tests and intervals."
        )


class RatioTester:
    """Tests of rho, power and tau against one fit. Unless `adjusted`, every factor is 1."""

    def __init__(
        self,
        fitted: FittedModel,
        estimates: Estimates,
        adjusted: bool = True,
        why_no_likelihood: str = "it is fitted by its first two moments",
    ) -> None:
        self.why_no_likelihood = why_no_likelihood
        self.profile, self.estimates = Profile(fitted), estimates
        self.factors = Factors(fitted) if adjusted else None
        self.remarks: list[str] = []
        self.units = estimates.units()

    def test(self, hypothesis: Any, rhs: Any) -> Table:
        read = read_hypothesis(hypothesis, rhs, self.estimates.parameters, self.units)
        return self.single(read.matrix, read.null, read.text, "Pseudo-likelihood ratio test")

    def single(
        self, matrix: Floats, null: Floats, label: str, title: str, notes: Sequence[str] = ()
    ) -> Table:
        record = {"term": label} | self.record(matrix, null, label)
        return Table(pd.DataFrame([record]), title, [*notes, *self._notes()])

    def table(
        self,
        groups: Sequence[tuple[dict[str, str], list[int]]],
        labels: Sequence[str],
        title: str,
        notes: Sequence[str],
    ) -> Table:
        """Test that each group of parameters is zero. One that cannot be is left out."""
        check_quick(self.profile.system.layout, len(groups))
        records, singular, failures = [], [], []
        for head, positions in groups:
            label = ":".join(head.values())
            matrix = unit_rows(positions, len(self.units))
            try:
                records.append(head | self.record(matrix, np.zeros(len(matrix)), f"{label} = 0"))
            except SingularNull:
                singular.append(label)
            except InputError as error:
                warn(str(error))
                failures.append(f"WARNING: {error}")
                records.append(head | {"df": len(matrix)})
        left_out = f"Left out, as the covariance is singular without them: {listing(singular)}."
        notes = [*notes, *[left_out] * bool(singular), *self._notes(), *failures]
        return Table(pd.DataFrame(records, columns=[*labels, *_COLUMNS]), title, notes)

    def interval(self, position: int, level: float) -> tuple[float, float]:
        """The values that the test does not reject."""
        name, estimate = self.estimates.parameters[position].name, self.estimates.values[position]
        if self.estimates.parameters[position].fixed is not None:
            return estimate, estimate
        row = unit_rows([position], len(self.units))
        self._check_kinds(row)
        factor, known = self._factor(row), {estimate: self.profile.top}

        def corrected(value: float) -> float:
            label, near = f"{name} = {value:g}", known[min(known, key=lambda v: abs(v - value))]
            known[value] = self.profile.maximum(Restriction(row, np.array([value])), label, near)
            return self.profile.statistic(known[value], label) / factor

        ends = nonlinear_parameters(self.profile.fitted.batched).get(position)
        return invert_test(corrected, name, estimate, self._error(row[0]), level, ends)

    def _error(self, row: Floats) -> float:
        """A rough standard error, which is positive whatever the data's moments."""
        top, layout = self.profile.top, self.profile.system.layout
        working = (row @ layout.jacobian(top.theta))[layout.betas :]
        return float(np.sqrt(2 * np.sum(working**2 / np.diag(top.lambda_information))))

    def _check_kinds(self, matrix: Floats) -> None:
        for parameter, used in zip(self.estimates.parameters, matrix.T, strict=True):
            if used.any() and parameter.kind == "beta":
                raise InputError(
                    f"This McGLM has no likelihood here, because {self.why_no_likelihood}. So its "
                    f"ratio test is for tau, power and rho, and '{parameter.name}' is a regression "
                    "coefficient. Use the Wald tests (wald_test, anova, conf_int) or score_test."
                )

    def _factor(self, matrix: Floats) -> float:
        with blas_for(self.profile.system.census):
            return 1.0 if self.factors is None else self.factors.of(matrix)

    def record(self, matrix: Floats, null: Floats, label: str) -> dict[str, Any]:
        self._check_kinds(matrix)
        check_quick(self.profile.system.layout, 1, len(matrix))
        idle = self.profile.idle(Restriction(matrix, null))
        whole = Restriction(matrix, null) & holding(idle, matrix.shape[1])
        plain = self.profile.statistic(self.profile.maximum(whole, label), label)
        df, factor = len(whole), self._factor(matrix)
        if idle:
            names = listing(self.estimates.parameters[position].name for position, _ in idle)
            self.remarks.append(
                f"'{label}' leaves {names} undetermined, so the df count that too, and the "
                "p-value is approximate."
            )
        p_values = special.chdtrc(df, [plain, plain / factor])
        values = [df, plain, p_values[0], factor, plain / factor, p_values[1]]
        return dict(zip(_COLUMNS, values, strict=True))

    def _notes(self) -> list[str]:
        weights = " and the weights" * self.profile.system.weighted
        method = (
            "No correction."
            if self.factors is None
            else f"p_value is that of the statistic over its factor, for non-normality{weights}."
        )
        return [
            f"Reference distribution: chi-square. {method}",
            *self.remarks,
            *self.estimates.warnings,
        ]
