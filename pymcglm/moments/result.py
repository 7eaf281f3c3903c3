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
    suggests_keywords,
    unknown,
    warn,
)
from pymcglm.design.table import is_dask
from pymcglm.display.table import Summary, Table
from pymcglm.inference import anova, wald
from pymcglm.inference.multivariate import STATISTICS, classical_manova
from pymcglm.inference.record import check_results, with_old_rules_noted
from pymcglm.inference.result import Result
from pymcglm.inference.wald import TestResult
from pymcglm.moments import lookalikes, rowwise, storage
from pymcglm.moments.covariance_choice import CovarianceChoice, make_estimates, why_not_linear_model
from pymcglm.moments.dispersion_tests import dispersion_table
from pymcglm.moments.problem import Fitted
from pymcglm.moments.score import score_table
from pymcglm.moments.summary import summarise
from pymcglm.structures.base import Structure

if TYPE_CHECKING:
    from pymcglm.likelihood.lr_tables import LRTest


class McGLMResult(Result):
    """What `mcglm` returns. It keeps a copy of the data, and it pickles."""

    def __init__(
        self, fitted: Fitted, path: Floats, failure: str | None, choice: CovarianceChoice
    ) -> None:
        self._fitted, self._path, self._failure, self._choice = fitted, path, failure, choice
        warnings = [] if failure is None else [f"WARNING: the fit did not converge. {failure}"]
        self._estimates = with_old_rules_noted(
            make_estimates(fitted, choice, warnings),
            functools.partial(storage.expressions_read, fitted.problem.statement, choice),
        )

    def __getstate__(self) -> dict[str, Any]:
        parts = self._fitted, self._path, self._failure, self._choice
        return storage.to_stored(*parts, self._estimates)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        McGLMResult.__init__(self, *storage.from_stored(stored))
        check_results(stored.get("record"), self._estimates)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "did NOT converge"
        return f"<McGLM of {', '.join(self._responses())}: {self.nobs:,} rows, {state}>"

    def _responses(self) -> list[str]:
        return [mean.response for mean in self._estimates.means]

    def _by_response(self, values: Floats) -> pd.DataFrame:
        return self._by_row(dict(zip(self._responses(), values, strict=True)))

    def _of_rows(self, function: Callable[[Fitted], Floats]) -> pd.DataFrame:
        if not is_dask(self._fitted.problem.statement.frame):
            return self._by_response(function(self._fitted))
        from pymcglm.partitioned.lazy import lazy_by_row

        return lazy_by_row(self._fitted, function)

    def _rows_to_predict(self, new_data: Any) -> Any:
        frame = self._fitted.problem.statement.frame
        return frame if new_data is None and is_dask(frame) else new_data

    @property
    def history(self) -> pd.DataFrame:
        """The solver's path, from the start: the distance, the step length and the parameters.

        `distance` is the length of the next full step, in standard errors. `step_length` is the
        share of the last full step that was taken, and NaN for an accelerated step.
        """
        columns = ["distance", "step_length", *self._names()]
        return pd.DataFrame(self._path, columns=columns, copy=True).rename_axis("iteration")

    @property
    def correlation(self) -> pd.DataFrame:
        """The correlation matrix between responses."""
        matrix = self._fitted.problem.layout.correlation(self._fitted.theta)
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
    def summary(self, *, test: str | None = None) -> Summary:
        """The model, how it was fitted, and every estimate with its test."""
        iterations, warnings = len(self._path) - 1, self._estimates.warnings
        return summarise(self._fitted, self.tidy(test=test), iterations, warnings)

    @suggests_keywords
    def with_cov(self, kind: str, cluster: str | Sequence[str] | None = None) -> "McGLMResult":
        """The same fit, with another covariance of the regression coefficients in all its methods.

        Parameters
        ----------
        kind : {"model", "robust", "cr2", "cr3"}
            "robust" is CR0. Prefer "cr2" when clusters are few: its tests use Satterthwaite's df.
            "cr3" is Mancl and DeRouen's.
        cluster : str or list of str, optional
            The column that marks independent clusters; by default, the structure's blocks.
            ``"firm:year"``, or a list, is the crossing, with a cluster for each combination. It is
            not two-way clustering.
        """
        name = str(kind).lower().replace("cr0", "robust")
        choice = CovarianceChoice(name, cluster)
        result = McGLMResult(self._fitted, self._path, self._failure, choice)
        lookalikes.warn_of_two_way(cluster, self._fitted.problem.model)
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
            self._check_classical(STATISTICS[name])
            shards = self._fitted.shards()
            errors = shards.sum(lambda part: _gram(rowwise.residuals(part, "raw").T))
            gram = shards.sum(lambda part: _gram(part.problem.model.outcomes[0].mean.basis))
            return classical_manova(self._estimates, kind, STATISTICS[name], errors, gram)
        if test is not None and name not in ("chisq", "chi2", "f"):
            raise InputError(unknown("test", test, ["chisq", "F", *STATISTICS.values()]))
        return anova.manova(self._estimates, kind, wald.uses_f(self._estimates, test))

    def _check_classical(self, name: str) -> None:
        model = self._fitted.problem.model
        reason, first = why_not_linear_model(model), model.outcomes[0].mean
        if not all(np.array_equal(each.mean.basis, first.basis) for each in model.outcomes):
            reason = reason or "the responses have different predictors"
        if self._choice.kind != "model":
            reason = reason or "a robust covariance was chosen"
        if reason:
            raise InputError(
                f"The {name} test does not apply, because {reason}. Its distribution holds for "
                "Gaussian responses with one model matrix, independent rows and a constant "
                "covariance. Use the Wald test: test='chisq' or test='F'."
            )

    @suggests_keywords
    def anova_dispersion(self, *, test: str | None = None) -> Table:
        """Test each term of each response's structure: that its taus are zero."""
        use_f = wald.uses_f(self._estimates, test)
        return dispersion_table(self._fitted.problem, self._estimates, False, use_f)

    @suggests_keywords
    def manova_dispersion(self, *, test: str | None = None) -> Table:
        """Test each structure term over all the responses that have it."""
        use_f = wald.uses_f(self._estimates, test)
        return dispersion_table(self._fitted.problem, self._estimates, True, use_f)

    @suggests_keywords
    def correlation_test(self, *, test: str | None = None) -> TestResult:
        """Test that the responses are uncorrelated: that every rho is zero."""
        estimates, rho = self._estimates, self._fitted.problem.layout.rho
        if rho.start == rho.stop:
            raise InputError("The model has one response, so it has no correlations to test.")
        rows = [({"term": "all rho = 0"}, estimates.select(range(rho.start, rho.stop)))]
        title = "Wald test that the responses are uncorrelated"
        table = wald.test_table(estimates, rows, wald.uses_f(estimates, test), title)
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
        """The corrected likelihood ratio test, if the model is the normal heteroscedastic one.

        That is one response with a constant variance function, independent rows and no weights.
        The arguments are those of `LikelihoodResult.lr_test`.
        """
        # Imported here, because the likelihood models are built on this package.
        from pymcglm.likelihood.from_moments import normal_tester
        from pymcglm.likelihood.ratio import Correction

        tester = normal_tester(self._fitted, Correction(correction, draws, seed, n_jobs))
        return tester.test(hypothesis, rhs)

    @suggests_keywords
    def simulate(self, draws: int | None = None, *, seed: int | None = None) -> pd.DataFrame:
        """New responses for the fitted rows, with the fitted means and covariance.

        A constant variance gives normal responses, exactly. Counts, proportions and positive
        responses come through a Gaussian copula; ``.attrs["notes"]`` of the result names their
        distributions and says how close the correlations come. With `draws`, the index gains a
        first level that numbers them.
        """
        from pymcglm.simulation.sampler import CLOSE, Sampler

        sampler, rng = (
            Sampler(self._fitted.problem, self._fitted.theta),
            np.random.default_rng(seed),
        )
        if max(sampler.correlation_gap, sampler.variance_gap) > CLOSE:
            warn(f"The draws only approximate the model. {sampler.notes[-1]}")
        frame = self._numbered(lambda: self._by_response(sampler.draw(rng)), draws)
        frame.attrs["notes"] = [*sampler.notes, *self._estimates.warnings]
        return frame


def _gram(columns: Floats) -> Floats:
    return columns.T @ columns
