"""The methods that every fitted model has, given its estimates."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import check_count, check_flag, suggests_keywords
from pymcglm.api.storable import Storable
from pymcglm.display.table import Table
from pymcglm.inference import anova, estimable, wald
from pymcglm.inference.effect_size import with_effect_sizes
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

    def _explain_vanishing(self) -> None:
        if self._estimates.model_based is not None:
            self._estimates.explain_vanishing(self._estimates.parameter_rows()[0])

    def _names(self) -> pd.Index:
        return self._estimates.names.view()

    @property
    def params(self) -> pd.Series:
        """The estimates, by name."""
        return pd.Series(self._estimates.values, self._names(), name="estimate", copy=True)

    @property
    def bse(self) -> pd.Series:
        """The standard errors, by name."""
        self._explain_vanishing()
        errors = square_root(self._estimates.reported_variances)
        return pd.Series(errors, self._names(), name="std_error")

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of the estimates."""
        self._explain_vanishing()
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
        errors = square_root(estimates.reported_variances)
        rows, which = estimates.parameter_rows()
        dfs = wald.single_df(estimates, rows, use_f)[which]
        with np.errstate(divide="ignore", invalid="ignore"):
            ratios = estimates.values / errors
        ratios[[each.fixed is not None for each in estimates.parameters]] = np.nan
        margin = errors * wald.critical_value(level, dfs)
        frame = pd.DataFrame(map(vars, estimates.parameters)).drop(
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
        reason = estimates.explain_vanishing(rows)
        frame.attrs["notes"] = [
            " ".join([method, *reason]),
            *fixed_note(estimates.parameters),
            *rest,
            *wald.small_design_note(estimates, [rows], use_f, singly=True),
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
        return estimable.hypothesis_test(self._with_every_term(), hypothesis, rhs, test)

    @suggests_keywords
    def anova(
        self,
        type: int | str = 2,
        *,
        test: str | None = None,
        effect_size: bool = False,
        level: float = 0.95,
    ) -> Table:
        """Wald tests of each term of each response. For a likelihood model, prefer `lr_anova`.

        Parameters
        ----------
        type : {1, 2, 3}
            1: a term after those before it. 2: after all others but the interactions that
            contain it. 3: after all others, whatever the coding of the factors.
        effect_size : bool
            In the normal linear model, add partial_eta_sq, and its interval at `level` as conf_low
            and conf_high. The tests are then F by default.
        """
        check_flag("effect_size", effect_size)
        kind = anova.read_type(type)
        if not effect_size:
            return self._anova(kind, wald.uses_f(self._estimates, test))
        shares = self._variance_shares()
        table = self._anova(kind, wald.uses_f(self._estimates, test or "F"))
        return with_effect_sizes(table, self._estimates, shares, level)

    def _with_every_term(self) -> Estimates:
        """With the terms of any regression besides the means'."""
        return self._estimates

    def _anova(self, kind: int, use_f: bool) -> Table:
        return anova.anova(self._estimates, kind, use_f)

    def _variance_shares(self) -> Floats:
        """Each fitted variance over the residual mean square. Only a linear model has them."""
        raise NotImplementedError

    def _compares_by_f(self, test: str | None) -> bool:
        return wald.uses_f(self._estimates, test) or (test is None and self._estimates.exact_f)

    @suggests_keywords
    def marginal_means(
        self,
        factor: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        scale: str = "link",
        letters: bool = False,
        adjust: str = "tukey",
        level: float = 0.95,
        test: str | None = None,
    ) -> Table:
        """The mean at each level of a factor, for each response whose formula has it.

        Other factors are averaged with equal weights on the link scale, and covariates are held
        at their means. In the classical linear model, intervals use t by default. The column n
        counts each level's rows.

        Parameters
        ----------
        factor, by : str or list of str
            The factor, or several to cross; and factors within whose levels to repeat it.
        at : dict, optional
            Other values at which to hold covariates, or the only levels of a factor to use.
        scale : {"link", "response"}
            "response" undoes the link, and a transformation in the formula, such as ``log(y)``.
        letters : bool
            Add compact letters, from "a" for the lowest mean. Two means share one unless
            `pairwise` with `adjust` gives them a p-value below 1 - `level`.
        adjust : str
            For the letters only; the means' intervals are not simultaneous.
        """
        from pymcglm.inference import comparisons, means

        estimates, use_f = self._estimates, self._compares_by_f(test)
        cells = means.all_cells(estimates, factor, by, at)
        return comparisons.marginal_means(estimates, cells, scale, letters, adjust, level, use_f)

    @suggests_keywords
    def pairwise(
        self,
        factor: str | Sequence[str],
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        control: Any = None,
        adjust: str = "holm",
        joint: bool = False,
        scale: str = "link",
        level: float = 0.95,
        test: str | None = None,
    ) -> Table:
        """Compare every pair of a factor's marginal means, or each with a control.

        Parameters
        ----------
        factor, by, at
            As for `marginal_means`.
        control : level, optional
            Each estimate is then another level less this one, or over it.
        adjust : {"holm", "bonferroni", "fdr", "tukey", "dunnett", "mvt", "none"}
            A family is the comparisons of one response at one level of `by`. "tukey" is for all
            pairs and "dunnett" for a control; "mvt" is Dunnett's method for any family.
        joint : bool
            Test each pair over all the responses at once.
        scale : {"link", "response"}
            "response" gives ratios under a log link or for a response such as ``log(y)``, and odds
            ratios under logit. Other differences stay as they are. The title says which.
        """
        from pymcglm.inference import comparisons, means

        check_flag("joint", joint)
        estimates, use_f = self._estimates, self._compares_by_f(test)
        cells = means.all_cells(estimates, factor, by, at)
        return comparisons.pairwise(estimates, cells, control, adjust, joint, scale, level, use_f)

    @suggests_keywords
    def contrast(
        self,
        factor: str | Sequence[str],
        weights: Any,
        *,
        by: str | Sequence[str] | None = None,
        at: Mapping[str, Any] | None = None,
        scores: Any = None,
        adjust: str = "none",
        scale: str = "link",
        level: float = 0.95,
        test: str | None = None,
    ) -> Table:
        """Planned contrasts of a factor's marginal means, or their polynomial trends.

        Parameters
        ----------
        weights : dict or "poly"
            Each contrast's name, and its weights: a list in the order of the levels, or a dict
            by level, in which a level that is left out gets 0. "poly" gives the orthogonal
            trends, up to degree 6.
        scores : list or dict, optional
            Where "poly" places the levels. By default, levels that are numbers lie at those
            numbers, and others are equally spaced.
        factor, by, at, adjust, scale
            As for `pairwise`.
        """
        from pymcglm.inference import comparisons, means

        estimates, use_f = self._estimates, self._compares_by_f(test)
        cells = means.all_cells(estimates, factor, by, at)
        return comparisons.contrast(estimates, cells, weights, scores, adjust, scale, level, use_f)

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
        by: str | Sequence[str] | None = None,
        control: Any = None,
        adjust: str | None = None,
        tables: Sequence[Table] = (),
        plots: bool = True,
    ) -> None:
        """Write the findings, means, checks and methods to a file, or print them.

        Parameters
        ----------
        path : str or path, optional
            Its ending picks the format: .html, .docx, .md, .tex or .json.
        type, test, level
            As for `anova` and `manova`. Without a `test`, a McGLM gets Kenward and Roger's F, and
            a likelihood model the corrected ratio test.
        compare : str or list of str, optional
            The factors whose means to compare; by default, each of up to 12 levels.
        by : str or list of str, optional
            The factors within whose levels to compare; by default, those of the interactions that
            matter. With ``[]``, none.
        control : level, or dict from factor to level, optional
            Compare each other level with it.
        adjust : str, optional
            As for `pairwise`; by default Tukey's, or Dunnett's with a control.
        tables : list of tables
            Further results to include, such as ``[fit.wald_test("x = 0")]``.
        """

        from pymcglm.documents.results.options import Options
        from pymcglm.documents.writing import write_report

        options = Options(title, type, test, level, compare, adjust, tables, plots, by, control)
        write_report(self, [path], options)
