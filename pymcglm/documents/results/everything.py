"""All the numbers of a report."""

from dataclasses import replace
from functools import cached_property, partial

from pymcglm._errors import InputError
from pymcglm.documents.results.comparing import Comparison, Plan, least_p, plans
from pymcglm.documents.results.made import Made, attempt
from pymcglm.documents.results.options import Options, Origin
from pymcglm.documents.results.slopes import Slopes, covariates, slopes
from pymcglm.documents.results.tests import Tests
from pymcglm.fit_protocol import Fit

_MOST_SLOPES = 12


class Results(Tests):
    def __init__(self, fit: Fit, options: Options, origin: Origin) -> None:
        super().__init__(fit, options, origin)
        self._comparisons: dict[Plan, Made[Comparison]] = {}
        self.plans = list(dict.fromkeys(map(self._possible, plans(self))))
        if options.compare is not None or options.adjust is not None:
            for plan in self.plans * fit.converged:
                reason = self.comparison(plan).reason
                if reason and (
                    options.compare is not None or reason.startswith(("Dunnett", "Tukey"))
                ):
                    raise InputError(reason)

    def _possible(self, plan: Plan) -> Plan:
        """A factor cannot be compared within one that is nested in it."""
        chosen = self.options.by is not None or not plan.by or not self.fit.converged
        return plan if chosen or self.comparison(plan).value else replace(plan, by=(), mirror=False)

    def comparison(self, plan: Plan) -> Made[Comparison]:
        if plan not in self._comparisons:
            self._comparisons[plan] = attempt(partial(Comparison, self, plan))
        return self._comparisons[plan]

    @property
    def comparisons(self) -> list[Comparison]:
        made = (self.comparison(plan).value for plan in self.plans * self.fit.converged)
        return [each for each in made if each is not None]

    @cached_property
    def covariates(self) -> list[tuple[str, str]]:
        """The clearest pairs of a covariate and a response."""
        means = self.study.means.values() if self.fit.converged else []
        found = [(column, mean.response) for mean in means for column in covariates(self, mean)]
        kept = sorted(found, key=lambda each: least_p(self, *each))[:_MOST_SLOPES]
        return [each for each in found if each in kept]

    @cached_property
    def slopes(self) -> list[Slopes]:
        makers = (partial(slopes, self, self.study.means[r], c) for c, r in self.covariates)
        return [each for make in makers if (each := attempt(make).value) is not None]
