"""A fitted symmetric or Gumbel model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, check_choice, check_flag, suggests_keywords, warn
from pymcglm.api.result import Result
from pymcglm.design.table import as_frame
from pymcglm.display.table import Summary, Table
from pymcglm.inference import anova, wald
from pymcglm.inference.effect_size import refusal
from pymcglm.inference.estimable import refuse_left_out
from pymcglm.inference.estimates import Estimates, left_out_notes
from pymcglm.inference.parameters import ParameterIndex
from pymcglm.inference.prediction import interval_kind
from pymcglm.inference.record import check_results, with_old_rules_noted
from pymcglm.likelihood.families.base import Family
from pymcglm.likelihood.families.power_exponential import Normal
from pymcglm.likelihood.fitted import rowwise, storage
from pymcglm.likelihood.fitted.cumulants import expansion
from pymcglm.likelihood.fitted.estimates import make_estimates, term_models
from pymcglm.likelihood.fitted.lr_tables import LRTest, Tester
from pymcglm.likelihood.fitted.ratio import BARTLETTS, Correction, why_no_expansion
from pymcglm.likelihood.fitted.summary import summarise
from pymcglm.likelihood.model.bound import BoundModel, StatedModel
from pymcglm.likelihood.model.predictors import Linear
from pymcglm.likelihood.solver.maximise import Maximum

LARGEST_TRUSTED_BIAS = 2.0  # in standard errors


class LikelihoodResult(Result):
    """What `symmetric` and `gumbel` return. It keeps a copy of the data, and it can be saved.

    The likelihood ratio methods share these keywords: `correction` is "bartlett" for LR / (1 + d),
    "bartlett_linear" for LR (1 - d), "bootstrap" or "none"; the bootstrap takes
    `draws`, `seed` and joblib's `n_jobs`.
    """

    _kind = "likelihood"

    def __init__(
        self, statement: StatedModel, bound: BoundModel, maximum: Maximum, failure: str | None
    ) -> None:
        self._statement, self._bound = statement, bound
        self._maximum, self._failure = maximum, failure
        self._model, self._theta = bound.model, maximum.theta
        warnings = [] if failure is None else [f"WARNING: the fit did not converge. {failure}"]
        estimates, self._covariance = make_estimates(bound, maximum.theta, warnings)
        needs = partial(storage.expressions_read, statement, bound)
        self._estimates = with_old_rules_noted(estimates, needs)
        self._profiled = isinstance(statement.family, Family) and statement.family._profiled

    def _stored(self, standing_alone: bool) -> dict[str, Any]:
        parts = self._statement, self._bound, self._maximum, self._failure
        return storage.to_stored(*parts, self._estimates)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        LikelihoodResult.__init__(self, *storage.from_stored(stored))
        check_results(stored.get("record"), self._estimates)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "did NOT converge"
        return f"<{self.family!r} model of {self._bound.response}: {self.nobs:,} rows, {state}>"

    def _responses(self) -> list[str]:
        return [self._bound.response]

    @property
    def family(self) -> Family:
        """The error distribution, with any shape that profile likelihood chose."""
        return self._model.family

    @property
    def llf(self) -> float:
        """The maximised log-likelihood of the response as written, without type II's constant."""
        return self._maximum.loglik

    @property
    def aic(self) -> float:
        """-2 llf + 2 k, where k counts a profiled shape."""
        return -2 * self.llf + 2 * (self._model.size + self._profiled)

    @property
    def bic(self) -> float:
        """-2 llf + k log(rows)."""
        return float(-2 * self.llf + (self._model.size + self._profiled) * np.log(self.nobs))

    @property
    def fittedvalues(self) -> pd.DataFrame:
        """The fitted locations, in a column named after the response."""
        return self._by_row({self._bound.response: self._model.location_and_scale(self._theta)[0]})

    @suggests_keywords
    def fitted_parameters(self, *, corrected: bool = False) -> pd.DataFrame:
        """mu and phi for each row, less their biases if `corrected`.

        For Gumbel minima, also the Weibull shape 1 / phi and scale exp(mu) of exp(response).
        """
        check_flag("corrected", corrected)
        bias = self._bias if corrected else None
        return self._by_row(
            rowwise.parameters_by_row(self._model, self._theta, self._covariance, bias)
        )

    @suggests_keywords
    def residuals(self, kind: str = "raw", *, seed: int | None = 0) -> pd.DataFrame:
        """Residuals of the rows used.

        Parameters
        ----------
        kind : {"raw", "standardized", "quantile"}
            Quantile residuals are standard normal under the model. A censored row's is drawn
            from its tail, with `seed`.
        """
        values = rowwise.residuals(self._model, self._theta, kind, seed)
        return self._by_row({self._bound.response: values})

    @suggests_keywords
    def summary(self, *, test: str | None = None) -> Summary:
        """The model, its likelihood, and every estimate with its Wald test."""
        facts = f"Log-likelihood: {self.llf:.4f}. AIC: {self.aic:.4f}. BIC: {self.bic:.4f}."
        dispersions = [mean for mean in term_models(self._bound) if mean.prefix]
        notes = [facts, *self._shape_note(), *left_out_notes(dispersions)]
        if self.converged:
            notes.append(f"Converged in {self._maximum.iterations} iterations.")
        tidy = self.tidy(test=test)
        return summarise(
            self._statement,
            self._bound,
            tidy,
            self._estimates.warnings,
            notes,
            self.fitted_parameters(),
        )

    def _shape_note(self) -> list[str]:
        note = f"Profile likelihood chose {self.family!r}; errors and tests take it as known."
        search = "This likelihood has many maxima; a search found the best, but cannot prove it."
        return [note] * self._profiled + [search] * self.family._multimodal

    def _check_converged(self, what: str) -> None:
        if not self.converged:
            raise InputError(
                f"There is no {what}, because the fit did not converge. {self._failure}"
            )

    @cached_property
    def _bias(self) -> Floats:
        self._check_converged("bias correction")
        if reason := why_no_expansion(self._model):
            raise InputError(f"There is no Cox-Snell bias for this model, because {reason}.")
        bias = expansion(self._model, self._theta).bias
        shares = np.abs(self._bound.transform @ bias) / self.bse
        if shares.max() > LARGEST_TRUSTED_BIAS:
            warn(
                f"The bias of '{shares.idxmax()}' is {shares.max():.2g} standard errors, so large "
                "that the expansion is not to be trusted. Check it with simulate(), or use a "
                "smaller model."
            )
        return bias

    def bias(self) -> pd.Series:
        """The Cox-Snell bias of each estimate, to order 1/n; it is to be subtracted."""
        return pd.Series(self._bound.transform @ self._bias, self._names(), name="bias")

    def corrected_params(self) -> pd.Series:
        """The estimates less their biases."""
        return (self.params - self.bias()).rename("corrected")

    def _tester(self, correction: str, draws: int, seed: Any, n_jobs: int | None) -> Tester:
        self._check_converged("likelihood ratio test")
        how = Correction(correction, draws, seed, n_jobs)
        return Tester(self._bound, self._maximum, self.bse.to_numpy(), how, self._shape_note())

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
    ) -> LRTest:
        """Test a linear null about the location, the dispersion or both.

        Parameters
        ----------
        hypothesis, rhs
            As for `wald_test`: ``{"K": 0.04, "phi:log(conc)": 0}``, text, or a matrix.

        Returns
        -------
        LRTest
            With statistic, df, bartlett_factor, corrected_statistic, pvalue and
            uncorrected_pvalue. Where the correction does not exist or is not to be trusted, a
            warning says why and pvalue is NaN.
        """
        refuse_left_out(self._with_every_term(), hypothesis, rhs)
        return self._tester(correction, draws, seed, n_jobs).test(hypothesis, rhs)

    @suggests_keywords
    def dispersion_test(
        self,
        *,
        correction: str = "bartlett",
        draws: int = 999,
        seed: int | None = 0,
        n_jobs: int | None = None,
    ) -> LRTest:
        """The likelihood ratio test that the dispersion is constant."""
        return self._tester(correction, draws, seed, n_jobs).constant_dispersion()

    def _with_terms(self) -> tuple[Estimates, list[str]]:
        parts = {"location": self._model.location, "dispersion": self._model.dispersion}
        notes = [
            f"The {role} is nonlinear, so it has no terms: test its parameters one by one."
            for role, part in parts.items()
            if not isinstance(part, Linear)
        ]
        return self._with_every_term(), notes

    def _with_every_term(self) -> Estimates:
        return replace(self._estimates, means=term_models(self._bound))

    def _anova(self, kind: int, use_f: bool) -> Table:
        estimates, notes = self._with_terms()
        if not isinstance(self._model.location, Linear):
            notes[0] = "The location is nonlinear: each of its rows tests that a parameter is zero."
        single: Any = [] if isinstance(self._model.location, Linear) else self._model.location.index
        return anova.anova(estimates, kind, use_f, list(single), notes)

    def _variance_shares(self) -> Floats:
        model, dispersion = self._model, self._model.dispersion
        if not isinstance(self.family, Normal):
            raise refusal(f"the errors are {self.family!r}")
        if not isinstance(model.location, Linear) or model.link.name != "identity":
            raise refusal("the location is not linear")
        phi = model.location_and_scale(self._theta)[1]
        if not isinstance(dispersion, Linear) or len(dispersion.index) > 1 or np.ptp(phi) > 0:
            raise refusal("the dispersion varies")
        return np.array([1 - len(model.location.index) / self.nobs])

    @suggests_keywords
    def lr_anova(
        self,
        type: int | str = 2,
        *,
        correction: str = "bartlett",
        draws: int = 999,
        seed: int | None = 0,
        n_jobs: int | None = None,
    ) -> Table:
        """Corrected likelihood ratio tests of each linear term; the types are those of `anova`."""
        estimates, notes = self._with_terms()
        tester = self._tester(correction, draws, seed, n_jobs)
        return tester.anova(estimates, anova.read_type(type), notes)

    @suggests_keywords
    def lr_conf_int(
        self,
        parameters: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        correction: str = "bartlett",
    ) -> pd.DataFrame:
        """Intervals that invert the corrected test, or the plain one with correction="none"."""
        check_choice("correction", correction, [*BARTLETTS, "none"])
        tester, index = (
            self._tester(correction, 1, None, None),
            ParameterIndex(self._bound.parameters),
        )
        if correction in BARTLETTS and (reason := why_no_expansion(self._model)):
            raise InputError(f"There is no correction, because {reason}. Use correction='none'.")
        names = [parameters] if isinstance(parameters, str) else parameters or self._bound.names()
        positions = [index.find(name) for name in names]
        ends = [tester.interval(position, level) for position in positions]
        return pd.DataFrame(ends, self._names()[positions], ["conf_low", "conf_high"])

    @suggests_keywords
    def predict(
        self,
        new_data: Any = None,
        *,
        scale: str = "response",
        interval: bool | str = False,
        level: float = 0.95,
        test: str | None = None,
        quantiles: float | Sequence[float] | None = None,
    ) -> pd.DataFrame:
        """The location, the dispersion, or quantiles of the response. An incomplete row gets NaN.

        Parameters
        ----------
        new_data : DataFrame, optional
            By default, the fitted rows.
        scale : {"response", "link", "dispersion"}
            "response" is the location mu, which for a Gumbel model is not the mean.
        interval : bool, "confidence" or "prediction"
            Give each column the parts estimate, std_error, conf_low and conf_high. "prediction"
            is for a new observation, and has no std_error.
        quantiles : float or list of float, optional
            Probabilities; each gets a column, in place of the location.
        """
        check_choice("scale", scale, ["response", "link", "dispersion"])
        kind = interval_kind(interval)
        if kind == "prediction" and (scale != "response" or quantiles is not None):
            raise InputError("A new observation is of the response. Leave scale and quantiles out.")
        wanted: dict[Any, Any] = {"phi" if scale == "dispersion" else self._bound.response: scale}
        if quantiles is not None:
            listed = np.ravel(quantiles)
            if (
                scale != "response"
                or listed.dtype.kind != "f"
                or not len(listed)
                or not (abs(listed - 0.5) < 0.5).all()
            ):
                raise InputError("quantiles are probabilities between 0 and 1, of the response.")
            wanted = {float(p): float(p) for p in listed}
        model, rows, index = self._model, np.arange(self.nobs), self._by_row({}).index
        if new_data is not None:
            evaluator = self._bound.evaluator.on(as_frame(new_data))
            with_dispersion = scale == "dispersion" or quantiles is not None or kind == "prediction"
            (model, rows), index = (
                rowwise.on_rows(model, evaluator, with_dispersion),
                evaluator.frame.index,
            )
        use_f = wald.uses_f(self._estimates, test)
        dfs = np.repeat(
            wald.single_df(self._estimates, self._estimates.jacobian[:1], use_f), len(rows)
        )
        frames = {}
        for column, what in wanted.items():
            values, gradient = rowwise.prediction(model, self._theta, what)
            frame = rowwise.with_interval(
                values, gradient, self._covariance, level, dfs, what == "dispersion"
            )
            if kind == "prediction":
                inflation = np.where(np.isfinite(dfs), self.nobs / dfs, 1)
                ends = rowwise.new_observation(
                    model, self._theta, self._covariance, level, dfs, inflation
                )
                frame = pd.DataFrame(
                    {"estimate": values, "conf_low": ends[0], "conf_high": ends[1]}
                )
            frames[column] = frame.set_axis(rows).reindex(range(len(index))).set_axis(index)
        result = pd.concat(frames, axis=1)
        return result if kind else pd.DataFrame(result.xs("estimate", axis=1, level=1))

    @suggests_keywords
    def simulate(self, draws: int | None = None, *, seed: int | None = None) -> pd.DataFrame:
        """New responses for the fitted rows, censored by the same design.

        Under censoring there is also a column `event`. With `draws`, the index gains a first
        level that numbers them.
        """
        rng = np.random.default_rng(seed)

        def draw() -> pd.DataFrame:
            scheme = self._model.simulated(self._theta, rng).scheme
            event = {} if self._statement.censoring is None else {"event": scheme.observed * 1}
            return self._by_row({self._bound.response: scheme.values} | event)

        return self._numbered(draw, draws)
