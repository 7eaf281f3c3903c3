"""The methods that every fitted model has, given its estimates."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import check_count, check_flag, suggests_keywords
from pymcglm.api.engines import engine_for
from pymcglm.api.storable import Storable
from pymcglm.display.table import Table
from pymcglm.inference import anova, comparisons, wald
from pymcglm.inference.estimates import Estimates, square_root
from pymcglm.inference.parameters import fixed_note
from pymcglm.inference.wald import TestResult


class Result(Storable):
    """Coefficients, tests and predictions.

    Wherever a method takes `test`, it is "chisq" (normal, for intervals) or "F" (t). The default
    is "chisq", and "F" under the Kenward-Roger and CR2 covariances.
    """

    _estimates: Estimates
    _failure: str | None

    def _by_row(self, columns: Mapping[str, Any]) -> pd.DataFrame:
        return pd.DataFrame(columns, self._estimates.evaluator.frame.index[self._estimates.rows])

    @staticmethod
    def _numbered(draw: Callable[[], pd.DataFrame], draws: int | None) -> pd.DataFrame:
        if draws is None:
            return draw()
        return pd.concat({j: draw() for j in range(check_count("draws", draws))}, names=["draw"])

    @property
    def converged(self) -> bool:
        """Whether the estimates solve the model's equations, inside the valid region."""
        return self._failure is None

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._estimates.used

    @property
    def n_dropped(self) -> int:
        """The number of rows left out, as incomplete or for a weight of zero."""
        return self._estimates.given - self.nobs

    def _names(self) -> pd.Index:
        return pd.Index([parameter.name for parameter in self._estimates.parameters])

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return pd.Series(self._estimates.values, self._names(), name="estimate", copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, by name."""
        self._estimates.explain_vanishing(self._estimates.jacobian)
        errors = square_root(np.diag(self._estimates.reported_covariance))
        return pd.Series(errors, self._names(), name="std_error")

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        self._estimates.explain_vanishing(self._estimates.jacobian)
        names = self._names()
        return pd.DataFrame(self._estimates.reported_covariance, names, names, copy=True)

    @suggests_keywords
    def conf_int(self, *, level: float = 0.95, test: str | None = None) -> pd.DataFrame:
        """Wald intervals, as the columns conf_low and conf_high."""
        return self.tidy(level=level, test=test)[["conf_low", "conf_high"]].set_axis(self._names())

    @suggests_keywords
    def tidy(self, *, level: float = 0.95, test: str | None = None) -> pd.DataFrame:
        """A row for each parameter, with its test against zero and its interval.

        The columns are response, kind, term, code, estimate, std_error, statistic, p_value,
        conf_low and conf_high, and den_df where the statistic is t.
        """
        estimates, use_f = self._estimates, wald.uses_f(self._estimates, test)
        errors = square_root(np.diag(estimates.reported_covariance))
        dfs = wald.single_df(estimates, estimates.jacobian, use_f)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = estimates.values / errors
        ratios[[each.fixed is not None for each in estimates.parameters]] = np.nan
        margin = errors * wald.critical_value(level, dfs)
        frame = pd.DataFrame(map(asdict, estimates.parameters)).drop(
            columns=["name", "alias", "fixed"]
        )
        frame = frame.assign(
            estimate=estimates.values,
            std_error=errors,
            statistic=ratios,
            p_value=wald.two_sided(ratios, dfs),
            conf_low=estimates.values - margin,
            conf_high=estimates.values + margin,
        )
        method, *rest = wald.method_notes(estimates, use_f, "normal t")
        reason = estimates.explain_vanishing(estimates.jacobian)
        frame.attrs["notes"] = [
            " ".join([method, *reason]),
            *fixed_note(estimates.parameters),
            *rest,
            *wald.small_design_note(estimates, [estimates.jacobian], use_f, singly=True),
        ]
        return frame.assign(den_df=dfs) if use_f else frame

    @suggests_keywords
    def wald_test(self, hypothesis: Any, rhs: Any = None, *, test: str | None = None) -> TestResult:
        """Test linear hypotheses about any parameters, all at once.

        Parameters
        ----------
        hypothesis : str, list of str, dict, or matrix of shape (q, parameters)
            Equalities in names or codes, such as ``"2*beta11 - beta21 = 0.5"`` or
            ``"beta11 = beta21 = beta31"``; a dict of null values; or the L of L theta = rhs.
            Redundant restrictions lower the df.
        rhs : array of shape (q,), default 0
            Only with a matrix.
        """
        return wald.hypothesis_test(self._estimates, hypothesis, rhs, test)

    @suggests_keywords
    def anova(self, type: int | str = 2, *, test: str | None = None) -> Table:
        """Test each term of each response.

        Parameters
        ----------
        type : {1, 2, 3}
            1: a term after those before it. 2: after all others but the interactions that
            contain it. 3: after all others, whatever the coding of the factors.
        """
        use_f = wald.uses_f(self._estimates, test)
        return anova.anova(self._estimates, anova.read_type(type), use_f)

    def _compares_by_f(self, test: str | None) -> bool:
        return wald.uses_f(self._estimates, test) or (test is None and self._estimates.exact_f)

    @suggests_keywords
    def marginal_means(
        self,
        factor: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, float] | None = None,
        scale: str = "link",
        level: float = 0.95,
        test: str | None = None,
    ) -> Table:
        """The mean at each level of a factor, for each response whose formula has it.

        Other factors are averaged with equal weights on the link scale, and covariates are held
        at their means. In the classical linear model, intervals use t by default.

        Parameters
        ----------
        factor, by : str or list of str
            The factor, or several to cross; and factors within whose levels to repeat it.
        at : dict, optional
            Other values at which to hold covariates.
        scale : {"link", "response"}
        """
        use_f = self._compares_by_f(test)
        return comparisons.marginal_means(self._estimates, factor, by, at, scale, level, use_f)

    @suggests_keywords
    def pairwise(
        self,
        factor: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, float] | None = None,
        adjust: str = "holm",
        joint: bool = False,
        level: float = 0.95,
        test: str | None = None,
    ) -> Table:
        """Compare every pair of a factor's marginal means, on the link scale.

        Parameters
        ----------
        factor, by, at
            As for `marginal_means`.
        adjust : {"holm", "bonferroni", "fdr", "tukey", "none"}
            A family is the pairs of one response at one level of `by`.
        joint : bool
            Test each pair over all the responses at once.
        """
        check_flag("joint", joint)
        use_f = self._compares_by_f(test)
        return comparisons.pairwise(self._estimates, factor, by, at, adjust, joint, level, use_f)

    @suggests_keywords
    def predict(
        self,
        new_data: Any = None,
        *,
        scale: str = "response",
        interval: bool = False,
        level: float = 0.95,
        test: str | None = None,
    ) -> pd.DataFrame:
        """The fitted means, with a column for each response. An incomplete row gets NaN.

        Parameters
        ----------
        new_data : DataFrame, optional
            By default, the fitted rows.
        scale : {"response", "link"}
        interval : bool
            Give each response the columns estimate, std_error, conf_low and conf_high. The
            interval is for the mean, not for a new observation.
        """
        use_f = wald.uses_f(self._estimates, test)
        data = self._rows_to_predict() if new_data is None else new_data
        return engine_for(data).predict(self._estimates, data, scale, interval, level, use_f)

    @suggests_keywords
    def report(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        title: str | None = None,
        type: int | str = 2,
        test: str | None = None,
        level: float = 0.95,
        compare: str | Sequence[str] | None = None,
        adjust: str = "holm",
        tables: Sequence[Table] = (),
        plots: bool = True,
    ) -> None:
        """Write the model, its tests, comparisons and plots to a file, or print them.

        Parameters
        ----------
        path : str or path, optional
            Its ending picks the format: .html, .md, .tex or .json.
        type, test, level, adjust
            As for `anova`, `manova` and `pairwise`.
        compare : str or list of str, optional
            The factors whose means to compare; by default, each of up to 6 levels.
        tables : list of tables
            Further results to include, such as ``[fit.wald_test("x = 0")]``.
        """

        from pymcglm.documents.content import Options
        from pymcglm.documents.writing import write_report

        options = Options(title, type, test, level, compare, adjust, tables, plots)
        write_report(self, [path], options)

    def _rows_to_predict(self) -> Any:
        return None
