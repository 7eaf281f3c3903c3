"""A fitted McGLM."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import (
    InputError,
    check_choice,
    check_flag,
    check_level,
    suggests_keywords,
    unknown,
    warn,
)
from pymcglm.api.engines import engine_for
from pymcglm.api.result import Result
from pymcglm.display.table import Summary, Table
from pymcglm.inference import anova, wald
from pymcglm.inference.estimable import refuse_left_out
from pymcglm.inference.multivariate import STATISTICS
from pymcglm.inference.parameters import ParameterIndex
from pymcglm.inference.prediction import interval_kind
from pymcglm.inference.record import check_results, with_old_rules_noted
from pymcglm.inference.wald import TestResult
from pymcglm.moments.fitted import rowwise, storage
from pymcglm.moments.fitted.classical import classical_table, variance_shares
from pymcglm.moments.fitted.covariance_choice import MODEL_BASED, CovarianceChoice, make_estimates
from pymcglm.moments.model import lookalikes
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.structures.base import Structure

if TYPE_CHECKING:
    from pymcglm.likelihood.fitted.lr_tables import LRTest, Tester
    from pymcglm.moments.fitted.ratio_tests import RatioTester

_REFITS_PER_INTERVAL = 4  # at the least


class McGLMResult(Result):
    """What `mcglm` returns. It keeps a copy of the data, and it can be saved."""

    _kind = "mcglm"

    def __init__(self, fitted: FittedModel, choice: CovarianceChoice = MODEL_BASED) -> None:
        self._fitted, self._choice, self._failure = fitted, choice, fitted.failure
        self._estimates = with_old_rules_noted(
            make_estimates(fitted, choice),
            functools.partial(storage.expressions_read, fitted.batched.statement, choice),
        )

    def _stored(self, standing_alone: bool) -> dict[str, Any]:
        return storage.to_stored(self._fitted, self._choice, self._estimates, standing_alone)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        prepare = engine_for(stored["statement"]["frame"]).prepare
        McGLMResult.__init__(self, *storage.from_stored(stored, prepare))
        check_results(stored.get("record"), self._estimates)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "did NOT converge"
        return f"<McGLM of {', '.join(self._responses())}: {self.nobs:,} rows, {state}>"

    def _responses(self) -> list[str]:
        return [mean.response for mean in self._estimates.means]

    def _by_response(self, values: Floats) -> pd.DataFrame:
        return self._by_row(dict(zip(self._responses(), values, strict=True)))

    def _of_rows(self, function: Callable[[FittedModel], Floats]) -> pd.DataFrame:
        on_part = self._fitted.on_part()
        return self._fitted.batched.by_row(lambda part: function(on_part(part)))

    def _variance_shares(self) -> Floats:
        return variance_shares(self._fitted, self._choice)

    @property
    def history(self) -> pd.DataFrame:
        """The solver's path, from the start: the distance, the step length and the parameters.

        `distance` is the length of the next full step, in standard errors. `step_length` is the
        share of the last full step that was taken, and NaN for an accelerated step.
        """
        columns = ["distance", "step_length", *self._names()]
        return pd.DataFrame(self._fitted.path, columns=columns, copy=True).rename_axis("iteration")

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation matrix between responses."""
        matrix = self._fitted.batched.layout.correlation(self._fitted.theta)
        return pd.DataFrame(matrix, self._responses(), self._responses())

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted means of the rows used, with a column for each response."""
        return self._of_rows(rowwise.means)

    @suggests_keywords
    def residuals(self, kind: str = "raw") -> pd.DataFrame:
        """Residuals of the rows used, with a column for each response.

        Parameters
        ----------
        kind : {"raw", "pearson", "whitened"}
            Pearson residuals have variance 1. Whitened ones are also uncorrelated, between rows
            and between responses.
        """
        check_choice("kind of residual", kind, ["raw", "pearson", "whitened"])
        return self._of_rows(functools.partial(rowwise.residuals, kind=kind))

    @suggests_keywords
    def predict(
        self,
        new_data: Any = None,
        *,
        scale: str = "response",
        interval: bool | str = False,
        level: float = 0.95,
        test: str | None = None,
        conditional: bool = False,
    ) -> pd.DataFrame:
        """The fitted means, with a column for each response. An incomplete row gets NaN.

        Parameters
        ----------
        new_data : DataFrame, optional
            By default, the fitted rows.
        scale : {"response", "link"}
        interval : bool, "confidence" or "prediction"
            Give each response the columns estimate, std_error, conf_low and conf_high. True and
            "confidence" are for the mean, and "prediction" is for a new observation.
        conditional : bool
            Give the best linear predictor from the observed responses: a group's own mean,
            kriging, or a missing response. A response that is missing in `new_data` is also
            predicted from those that `new_data` holds.
        """
        check_flag("conditional", conditional)
        kind, use_f = interval_kind(interval), wald.uses_f(self._estimates, test)
        if conditional:
            self._fitted.batched.in_memory("Prediction given the data")
        data = self._fitted.batched.rows_to_predict() if new_data is None else new_data
        if not conditional and kind != "prediction":
            return engine_for(data).predict(self._estimates, data, scale, bool(kind), level, use_f)
        from pymcglm.prediction.frames import predict

        rows = None if data is None else engine_for(data).in_memory(data)
        return predict(self._fitted, self._estimates, rows, conditional, kind, scale, level, use_f)

    def random_effects(self) -> pd.DataFrame:
        """Each group's predicted effects, as lme4's ranef.

        The columns are response, group, level, term, estimate, std_error and conditional_sd.
        `std_error` allows for the estimation of beta; `conditional_sd` is lme4's, which does not.
        With a variance function V, an effect is in units of V^1/2 on the response's scale.
        """
        from pymcglm.prediction.effects import random_effects

        return random_effects(self._fitted, self._estimates)

    @suggests_keywords
    def fitted_covariance(self, group: Any = None) -> Any:
        """The covariance of the observed values, response after response, as a sparse array.

        Parameters
        ----------
        group : value, tuple or dict, optional
            Give one group's block, as a labelled frame. It is a value of the structure's first
            grouping, or ``{"column": value}``. Without a grouping, it is a row's index label.
        """
        from pymcglm.prediction.covariance import fitted_covariance

        return fitted_covariance(self._fitted, group)

    @suggests_keywords
    def summary(self, *, test: str | None = None) -> Summary:
        """The model, how it was fitted, and every estimate with its test."""
        from pymcglm.moments.fitted.summary import summarise

        iterations, warnings = len(self._fitted.path) - 1, self._estimates.warnings
        return summarise(self._fitted, self.tidy(test=test), iterations, warnings)

    @suggests_keywords
    def with_cov(self, kind: str, cluster: str | Sequence[str] | None = None) -> "McGLMResult":
        """The same fit, with another covariance of the regression coefficients in all its methods.

        Parameters
        ----------
        kind : {"model", "kr", "robust", "cr2", "cr3"}
            "kr" is Kenward and Roger's, with their F tests: prefer it in small experiments.
            "robust" is CR0. Prefer "cr2" when clusters are few: its tests use Satterthwaite's df.
            "cr3" is Mancl and DeRouen's.
        cluster : str or list of str, optional
            The column that marks independent clusters; by default, the structure's blocks.
            ``"firm:year"``, or a list, is the crossing, with a cluster for each combination. It is
            not two-way clustering.
        """
        name = str(kind).lower().replace("cr0", "robust")
        choice = CovarianceChoice(name, cluster)
        result = McGLMResult(self._fitted, choice)
        lookalikes.warn_of_two_way(cluster, self._fitted.batched.model)
        return result

    @suggests_keywords
    def manova(self, type: int | str = 2, *, test: str | None = None) -> Table:
        """Test each term over all the responses that have it.

        Parameters
        ----------
        type : {1, 2, 3}
            As for `anova`.
        test : {"chisq", "F", "Wilks", "Pillai", "Hotelling-Lawley", "Roy"}
            The last four need the classical multivariate linear model.
        """
        kind, name = anova.read_type(type), str(test).lower()
        if name in STATISTICS:
            return classical_table(self._fitted, self._choice, self._estimates, kind, name)
        if test is not None and name not in ("chisq", "chi2", "f"):
            raise InputError(unknown("test", test, ["chisq", "F", *STATISTICS.values()]))
        return anova.manova(self._estimates, kind, wald.uses_f(self._estimates, test))

    @suggests_keywords
    def anova_dispersion(self, *, test: str | None = None) -> Table:
        """Test each term of each response's structure: that its taus are zero.

        Parameters
        ----------
        test : {"chisq", "F", "lr"}
            Prefer "lr", the ratio test of `lr_test`. The others are Wald tests, which need
            hundreds of independent blocks.
        """
        from pymcglm.moments.fitted.dispersion_tests import dispersion_table

        return dispersion_table(self._fitted, self._estimates, False, test)

    @suggests_keywords
    def manova_dispersion(self, *, test: str | None = None) -> Table:
        """Test each structure term over all the responses that have it; see `anova_dispersion`."""
        from pymcglm.moments.fitted.dispersion_tests import dispersion_table

        return dispersion_table(self._fitted, self._estimates, True, test)

    @suggests_keywords
    def correlation_test(self, *, test: str | None = None) -> TestResult:
        """Test that every rho is zero. `test` is as for `anova_dispersion`."""
        from pymcglm.moments.fitted.dispersion_tests import correlation_table

        table = correlation_table(self._fitted, self._estimates, test)
        return TestResult(table.frame, table.title, table.notes)

    @suggests_keywords
    def score_test(
        self,
        add: str | Structure | Sequence[str | Structure],
        *,
        response: str | Sequence[str] | None = None,
        joint: bool = False,
        test: str | None = None,
    ) -> Table:
        """Test terms that are not in the model, one at a time, without fitting them.

        Parameters
        ----------
        add : str, structure, or a list of these
            Terms of the mean, such as ``"x + a:b"``, or of the structure, such as
            ``RandomEffects("block")``.
        response : str or list of str, optional
            By default, every response that lacks the term.
        joint : bool
            Add each term to those responses together, in one test.
        """
        from pymcglm.moments.fitted.score import score_table

        check_flag("joint", joint)
        return score_table(self._fitted, self._estimates, self._choice, add, response, joint, test)

    @suggests_keywords
    def lr_test(
        self,
        hypothesis: Any,
        rhs: Any = None,
        *,
        correction: str = "bartlett",
        draws: int = 999,
        seed: int | None = 0,
        n_jobs: int | None = None,
    ) -> "LRTest":
        """The pseudo-likelihood ratio test of a linear hypothesis on tau, power and rho.

        `statistic` is the plain ratio, which for a Gaussian model is REML's. `pvalue` uses the one
        adjusted for non-normality, unless ``correction="none"``. The hypothesis is written as for
        `wald_test`.

        The normal heteroscedastic model has a true likelihood, and gets the corrected test of
        `LikelihoodResult.lr_test`, for any parameter. That is one response with a constant
        variance function, independent rows in memory, no weights and nothing fixed.
        """

        from pymcglm.likelihood.fitted.lr_tables import LRTest

        refuse_left_out(self._estimates, hypothesis, rhs)
        table = self._tester(correction, draws, seed, n_jobs).test(hypothesis, rhs)
        return LRTest(table.frame, table.title, table.notes)

    @suggests_keywords
    def lr_conf_int(
        self,
        parameters: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        correction: str = "bartlett",
    ) -> pd.DataFrame:
        """The values that `lr_test` does not reject, as the columns conf_low and conf_high.

        Parameters
        ----------
        parameters : str or list of str, optional
            Names or codes; by default, every tau, power and rho that is estimated.
        """
        from pymcglm.moments.fitted.ratio_tests import check_quick

        check_level(level)
        check_choice("correction", correction, ["bartlett", "bartlett_linear", "none"])
        known, tester = self._estimates.parameters, self._tester(correction, 1, None, None)
        if parameters is None:
            positions = [j for j, p in enumerate(known) if p.kind != "beta" and p.fixed is None]
        else:
            names = [parameters] if isinstance(parameters, str) else parameters
            positions = list(map(ParameterIndex(known).find, names))
        check_quick(self._fitted.batched.layout, _REFITS_PER_INTERVAL * len(positions))
        ends = [tester.interval(position, level) for position in positions]
        return pd.DataFrame(ends, self._names()[positions], ["conf_low", "conf_high"])

    def _tester(
        self, correction: str, draws: int, seed: int | None, n_jobs: int | None
    ) -> "Tester | RatioTester":
        from pymcglm.likelihood.fitted.from_moments import normal_tester, why_no_likelihood
        from pymcglm.likelihood.fitted.ratio import Correction
        from pymcglm.moments.fitted.ratio_tests import RatioTester

        how = Correction(correction, draws, seed, n_jobs)
        if (reason := why_no_likelihood(self._fitted.batched)) is None:
            return normal_tester(self._fitted, how)
        if correction not in ("bartlett", "none"):
            raise InputError(
                f"This McGLM has no likelihood, which correction='{correction}' needs. Leave it "
                "out, for the adjusted pseudo-likelihood ratio, or give 'none'."
            )
        return RatioTester(self._fitted, self._estimates, correction != "none", reason)

    @suggests_keywords
    def simulate(self, draws: int | None = None, *, seed: int | None = None) -> pd.DataFrame:
        """New responses for the fitted rows, with the fitted means and covariance.

        A constant variance gives normal responses, exactly. Counts, proportions and positive
        responses come through a Gaussian copula; ``.attrs["notes"]`` of the result names their
        distributions and says how close the correlations come. With `draws`, the index gains a
        first level that numbers them.
        """

        from pymcglm.simulation.sampler import CLOSE, Sampler

        fitted, rng = self._fitted, np.random.default_rng(seed)
        sampler = Sampler(fitted.batched, fitted.theta)
        if max(sampler.correlation_gap, sampler.variance_gap) > CLOSE:
            warn(f"The draws only approximate the model. {sampler.notes[-1]}")
        gappy = fitted.batched.model.with_same_gaps
        frame = self._numbered(lambda: self._by_response(gappy(sampler.draw(rng))), draws)
        frame.attrs["notes"] = [*sampler.notes, *self._estimates.warnings]
        return frame
