"""A report's tests of terms, of coefficients and of the covariance."""

from functools import cached_property, partial
from typing import Any

import pandas as pd

from pymcglm._quiet import held_warnings
from pymcglm.display.table import Table
from pymcglm.documents.results.made import Made, attempt
from pymcglm.documents.results.options import Options, Origin
from pymcglm.documents.results.ratios import Ratios
from pymcglm.documents.results.reference import choose_reference
from pymcglm.documents.results.study import Study
from pymcglm.fit_protocol import Fit, is_likelihood_fit
from pymcglm.moments.estimator.variability import block_share
from pymcglm.moments.fitted.dispersion_tests import _a_term_can_vanish
from pymcglm.structures.grouped import Heteroscedastic, Identity, RandomEffects

_MOST_ROWS_FOR_RATIOS = 20_000
_MOST_DISPERSIONS_TO_REFIT = 150
_MOST_VALUES_TO_REFIT = 300_000  # over all the refits of one table


class Tests:
    """Each is computed when it is first wanted."""

    def __init__(self, fit: Fit, options: Options, origin: Origin) -> None:
        self.reference = choose_reference(fit, options, origin.chose_cov)
        self.fit: Any = self.reference.fit
        self.options, self.test = options, self.reference.test
        self.estimates, self.study = self.reference.fit._estimates, Study(self.fit)
        self.responses = fit._responses()
        self.ratios = Ratios(fit, options) if is_likelihood_fit(fit) else None

    @cached_property
    def wald_anova(self) -> Made[Table]:
        return attempt(partial(self.fit.anova, self.options.type, test=self.test))

    @cached_property
    def by_ratios(self) -> bool:
        """Whether the terms are tested by the likelihood ratio."""
        if self.ratios is None or self.options.test is not None:
            return False
        if not self.fit.converged or self.fit.nobs > _MOST_ROWS_FOR_RATIOS:
            return False
        return (self.ratios.anova.value or self.ratios.parameter_tests) is not None

    @cached_property
    def anova(self) -> Made[Table]:
        if self.ratios is None or not self.by_ratios:
            return self.wald_anova
        table = self.ratios.anova.value or self.ratios.parameter_tests
        assert table is not None
        return Made(Table(table.frame.assign(response=self.responses[0]), table.title, table.notes))

    @cached_property
    def joint_test(self) -> str:
        """Without Kenward and Roger's df, F is too liberal over many responses."""
        if self.options.classical:
            return str(self.options.test)
        plain = self.options.test is None and self.test == "F" and self.estimates.exact_f
        plain = plain and not self.estimates.reference.by_default
        if plain and attempt(partial(self.fit.manova, self.options.type, test="Pillai")).value:
            return "Pillai"
        return self.test

    @cached_property
    def manova(self) -> Made[Table]:
        if len(self.responses) == 1:
            return Made()
        return attempt(partial(self.fit.manova, self.options.type, test=self.joint_test))

    def p_values(self, term: str) -> dict[str | None, float]:
        """By response, and under None for the joint test. a:b and b:a are one term."""
        return self._p_values.get(self.same_term(term), {})

    def same_term(self, label: str) -> object:
        if label not in self.study.terms:
            return label
        mean, term = self.study.terms[label]
        return mean.prefix, term.labels()

    @cached_property
    def _p_values(self) -> dict[object, dict[str | None, float]]:
        found: dict[object, dict[str | None, float]] = {}
        for table in filter(None, [self.anova.value, self.manova.value]):
            for row in table.frame.to_dict("records"):
                own = found.setdefault(self.same_term(row["term"]), {})
                own[row.get("response")] = row["p_value"]
        return found

    @property
    def profiles(self) -> Ratios | None:
        """What inverts the likelihood ratio for intervals, if the report does so."""
        return self.ratios if self.ratios and self.by_ratios and self.ratios.quick else None

    @cached_property
    def wald_tidy(self) -> pd.DataFrame:
        return self.fit.tidy(level=self.options.level, test=self.test)

    @cached_property
    def tidy(self) -> pd.DataFrame:
        if self.profiles is None:
            return self.wald_tidy
        terms: list[str | None] = list(self.fit.params.index)
        for position, (mean, term) in self.study.coefficients.items():
            terms[position] = mean.prefix + term.label if term.variables else None
        return self.profiles.coefficients(self.wald_tidy, terms)

    def can_refit(self, times: int) -> bool:
        """Whether so many fits of a McGLM are quick."""
        batched, census = self.fit._fitted.batched, self.fit._fitted.batched.census
        sparse = Identity | RandomEffects | Heteroscedastic
        dense = not all(isinstance(term, sparse) for term in self.study.structures)
        values = (census.rows + dense * census.squared_sizes / 20) * len(self.responses)
        return (
            not self.study.why_no_rows
            and len(self.estimates.values) - batched.layout.betas <= _MOST_DISPERSIONS_TO_REFIT
            and times * values <= _MOST_VALUES_TO_REFIT
        )

    def _of_covariance(self, method: str, count: int) -> Made[Table]:
        make, batched = getattr(self.fit, method), self.fit._fitted.batched
        if self.options.test is not None and not self.options.classical:
            return attempt(partial(make, test=self.test))
        made: Made[Table] = Made(
            reason='The ratio test refits the model, so it is made only on request (test="lr").'
        )
        if self.can_refit(count):
            with held_warnings():  # a test that fails says so in its table's notes
                made = attempt(partial(make, test="lr"))
        if made.value is None and block_share(batched.layout, batched.census) == 1:
            return attempt(partial(make, test=self.test))
        return made

    @cached_property
    def structure(self) -> Made[Table]:
        """Without the terms that are all of a response's variance."""
        if self.ratios or not self.fit.converged:
            return Made()
        if not _a_term_can_vanish(self.fit._fitted.batched):
            return Made()
        made = self._of_covariance("anova_dispersion", len(self.study.structures))
        if (table := made.value) is None:
            return made
        added = [each.name for each in self.study.outcomes if each.form.variance.added_power]
        frame = table.frame
        frame = frame[(frame["term"] != "identity") | frame["response"].isin(added)]
        return Made(Table(frame.reset_index(drop=True), table.title, table.notes))

    @cached_property
    def correlation(self) -> Made[Table]:
        free = any(each.kind == "rho" and each.fixed is None for each in self.estimates.parameters)
        return self._of_covariance("correlation_test", 1) if free and self.fit.converged else Made()
