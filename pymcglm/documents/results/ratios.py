"""A likelihood model's tests and intervals, all by the corrected likelihood ratio."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._arrays import Floats
from pymcglm._errors import InputError, warn
from pymcglm._quiet import held_warnings
from pymcglm.display.table import Table
from pymcglm.documents.results.made import Made, attempt
from pymcglm.documents.results.options import Options
from pymcglm.fit_protocol import LikelihoodFit
from pymcglm.inference.intervals import invert_test
from pymcglm.likelihood.fitted.ratio import why_no_expansion

_MOST_TO_REFIT = 4000  # rows times parameters, for intervals and the bootstrap
_MOST_PARAMETERS = 16
_MOST_TO_EXPAND = 80  # with 200 parameters, each Bartlett factor takes many seconds
_DRAWS, _FEWEST_DRAWS = 999, 199


@dataclass(frozen=True)
class Profile:
    """The corrected statistic of one linear function, at any of its values."""

    label: str
    estimate: float
    error: float
    statistic: Callable[[float], float]

    def at_zero(self) -> float:
        found = attempt(partial(self.statistic, 0.0)).value
        return np.nan if found is None else found

    def interval(self, level: float) -> tuple[float, float]:
        invert = partial(invert_test, self.statistic, self.label, self.estimate, self.error, level)
        with held_warnings():
            return attempt(invert).value or (np.nan, np.nan)


class Ratios:
    def __init__(self, fit: LikelihoodFit, options: Options) -> None:
        self.fit, self.options = fit, options
        self.too_wide = fit._model.size > _MOST_TO_EXPAND
        self.correction = "none" if self.too_wide or why_no_expansion(fit._model) else "bartlett"
        self.draws = 0  # of the bootstrap, once it is used
        size = fit._model.size
        self.quick = size <= _MOST_PARAMETERS and fit.nobs * size <= _MOST_TO_REFIT
        self.quick &= fit.converged and not fit.family._multimodal

    def _trusted(self, make: Callable[..., Table]) -> Table:
        """With Bartlett's factor, or with the bootstrap's where that is too large to trust."""
        with held_warnings() as raised:
            table = make(correction=self.correction)
        tested = table.frame[table.frame["df"] > 0]
        if tested["p_value"].hasnans and self.fit.nobs <= 500:
            self.draws = self.draws or max(_DRAWS // len(tested), _FEWEST_DRAWS)
            return make(correction="bootstrap", draws=self.draws)
        for message in raised:
            warn(message)
        return table

    @cached_property
    def anova(self) -> Made[Table]:
        if not self.fit._estimates.means:
            return Made()
        return attempt(partial(self._trusted, partial(self.fit.lr_anova, self.options.type)))

    @cached_property
    def dispersion(self) -> Made[Table]:
        if len(self.fit._model.dispersion.index) == 1:
            return Made()
        return attempt(partial(self._trusted, self.fit.dispersion_test))

    def profile(self, row: Floats, estimate: float, error: float, term: str) -> Profile:
        """Of `row` times the parameters, plus whatever constant makes that `estimate`."""
        shift = estimate - row @ self.fit._estimates.values
        factor = self._bootstrapped(term)
        tester = self.fit._tester("none" if factor else self.correction, 1, None, None)

        def statistic(value: float) -> float:
            ratio = tester.ratio(row[None], np.array([value - shift]), f"{term} = {value:g}")
            if ratio.doubt:
                raise InputError(ratio.doubt)
            return float(ratio.statistic * ratio.multiplier / (factor or 1))

        return Profile(term, estimate, error, statistic)

    def _bootstrapped(self, term: str) -> float | None:
        """The term's factor, if its test was bootstrapped: to simulate each limit is too slow."""
        table = self.anova.value or self.parameter_tests
        if not self.draws or table is None:
            return None
        factors = table.frame.set_index("term")["bartlett_factor"].dropna()
        return float(factors.get(term, factors.max()))

    @cached_property
    def parameter_tests(self) -> Table | None:
        """For a nonlinear location, which has no terms."""
        fit = self.fit
        if fit._estimates.means or not self.quick:
            return None

        def make(**how: Any) -> Table:
            frames = []
            for name in fit.params.index[fit._model.location.index]:
                test = attempt(partial(fit.lr_test, {name: 0}, **how)).value
                own = pd.DataFrame({"df": [0]}) if test is None else test.frame
                frames.append(own.assign(term=name))
            frame = pd.concat(frames, ignore_index=True)
            wanted = dict.fromkeys([*frame, "p_value", "bartlett_factor"])
            return Table(frame.reindex(columns=list(wanted)), "Likelihood ratio tests")

        return self._trusted(make)

    def coefficients(self, tidy: pd.DataFrame, terms: list[str | None]) -> pd.DataFrame:
        """`tidy` with these tests and intervals. A parameter whose term is None is not tested."""
        records = []
        for row, (_, own), term in zip(np.eye(len(tidy)), tidy.iterrows(), terms, strict=True):
            profile = self.profile(row, own["estimate"], own["std_error"], term or "")
            squared = np.nan if term is None else profile.at_zero()
            root = math.copysign(math.sqrt(squared), own["estimate"])
            records.append(
                [root, special.chdtrc(1, squared), *profile.interval(self.options.level)]
            )
        columns = ["statistic", "p_value", "conf_low", "conf_high"]
        return tidy.assign(**dict(zip(columns, np.array(records).T, strict=True)))
